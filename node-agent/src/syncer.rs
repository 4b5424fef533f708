//! Takes appended files to the disk on another thread. All who ask during one sync share the next.

use std::collections::BTreeMap;
use std::fs::File;
use std::panic::resume_unwind;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use chela_host::files::{FileError, where_supported};
use tokio::sync::watch;

/// A file that has been appended to.
pub(crate) struct Unsynced {
    pub path: PathBuf,
    /// Differs for each file that has had this path, since a rotation may come before the sync.
    pub generation: u64,
    pub file: Arc<File>,
    /// A file in the same folder that may be out of date, but must exist.
    pub companion: Option<&'static str>,
}

type Outcome = Result<(), String>;

/// The end of one sync.
#[derive(Clone)]
pub(crate) struct Synced(watch::Receiver<Option<Outcome>>);

impl Synced {
    pub async fn wait(mut self) -> Outcome {
        let outcome = self.0.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        outcome.unwrap_or_else(|| Err("the sync was cut short".into()))
    }
}

#[derive(Default)]
pub(crate) struct Syncer(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    next: Option<Batch>,
    is_running: bool,
    /// The generation of each path whose name is known to be on the disk.
    named: BTreeMap<PathBuf, u64>,
}

#[derive(Default)]
struct Batch {
    files: BTreeMap<(PathBuf, u64), Unsynced>,
    outcome: watch::Sender<Option<Outcome>>,
}

impl Syncer {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has all that was written to `files` synced, whether or not anyone waits for that.
    pub fn start(self: &Arc<Self>, files: impl IntoIterator<Item = Unsynced>) -> Synced {
        let mut queue = self.queue();
        let batch = queue.next.get_or_insert_default();
        batch.files.extend(files.into_iter().map(|it| ((it.path.clone(), it.generation), it)));
        let synced = Synced(batch.outcome.subscribe());
        if !std::mem::replace(&mut queue.is_running, true) {
            let this = self.clone();
            tokio::task::spawn_blocking(move || {
                while let Some(Batch { files, outcome }) = this.take_batch() {
                    let synced = this.sync_together(&Vec::from_iter(files.into_values()));
                    outcome.send_replace(Some(synced.map_err(|error| error.to_string())));
                }
            });
        }
        synced
    }

    fn take_batch(&self) -> Option<Batch> {
        let mut queue = self.queue();
        queue.is_running = queue.next.is_some();
        queue.next.take()
    }

    /// Side by side they share one wait for the disk. A batch has two or three files.
    fn sync_together(&self, files: &[Unsynced]) -> Result<(), FileError> {
        let Some((first, others)) = files.split_first() else { return Ok(()) };
        thread::scope(|scope| {
            let begin = |file| thread::Builder::new().spawn_scoped(scope, move || self.sync(file));
            let threads = Vec::from_iter(others.iter().map(begin));
            self.sync(first)?;
            threads.into_iter().zip(others).try_for_each(|(thread, file)| match thread {
                Ok(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
                Err(_) => self.sync(file),
            })
        })
    }

    fn sync(&self, unsynced: &Unsynced) -> Result<(), FileError> {
        let Unsynced { path, generation, file, companion } = unsynced;
        where_supported(file.sync_data()).map_err(FileError::on("sync", path))?;
        // Windows cannot open a folder to sync it.
        if cfg!(unix) && self.queue().named.get(path) != Some(generation) {
            let companion = companion.map(|name| path.with_file_name(name));
            // The folder may be as new as the file.
            let folders = path.ancestors().skip(1).take(2);
            for other in companion.as_deref().into_iter().chain(folders) {
                let synced = File::open(other).and_then(|other| where_supported(other.sync_all()));
                synced.map_err(FileError::on("sync", other))?;
            }
            self.queue().named.insert(path.clone(), *generation);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unsynced(path: PathBuf, file: File) -> Unsynced {
        Unsynced { path, generation: 0, file: file.into(), companion: None }
    }

    #[tokio::test]
    async fn all_who_ask_during_a_sync_share_the_next() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        let syncer = Arc::new(Syncer::default());
        let ask = || syncer.start([unsynced(path.clone(), File::create(&path).unwrap())]);
        syncer.queue().is_running = true;
        let mut waits = Vec::from_iter((0..50).map(|_| ask()));
        assert_eq!(syncer.queue().next.as_ref().unwrap().files.len(), 1);
        assert!(waits.iter().all(|wait| wait.0.same_channel(&waits[0].0)));
        assert!(waits[0].0.borrow().is_none());

        syncer.queue().is_running = false;
        waits.push(ask());
        for wait in waits {
            assert_eq!(wait.wait().await, Ok(()));
        }
    }

    #[tokio::test]
    #[cfg(unix)]
    async fn a_failed_sync_is_told_to_its_waiters_and_does_not_spoil_the_next() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys");
        let syncer = Arc::new(Syncer::default());
        let file = unsynced(path.clone(), File::create(&path).unwrap());
        let orphan = Unsynced { companion: Some("missing"), ..file };
        let sound = unsynced(folder.path().join("audit"), File::open(&path).unwrap());
        let failure = syncer.start([sound, orphan]).wait().await.unwrap_err();
        assert!(failure.contains("cannot sync"), "{failure}");
        let file = File::create(&path).unwrap();
        assert_eq!(syncer.start([unsynced(path, file)]).wait().await, Ok(()));
    }
}
