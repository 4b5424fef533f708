//! Stands in for a node's sending end, with `file.stat`, `dir.list` and `file.fetch`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chela_protocol::commands::files::{
    DirEntry, DirList, DirListParams, FileFetch, FileFetchParams, MAX_FILE_BYTES, PathKind,
};
use chela_transfer::message::{Answer, Ending, Item, Reply, Sent, Time, Traits, brief};
use chela_transfer::{Frame, Pipe, Stop, Wire, path};

use super::file_commands::{FileCommands, join, too_large, whole_path};
use super::setback::Setback;
use crate::Error;

const PAGE_ENTRIES: f64 = 5000.0;
/// Of the entries that have been listed and wait for their turn.
const MAX_WAITING_BYTES: usize = 64 * 1024 * 1024;

struct Entry {
    /// In the copy, and on the node.
    path: String,
    on_node: String,
    what: What,
    modified: Option<Time>,
}

#[derive(Clone, Copy)]
enum What {
    File(u64),
    Folder,
    FolderEnd,
    Link,
}

impl Entry {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.path.len() + self.on_node.len()
    }
}

struct Fetcher<'a> {
    node: FileCommands<'a>,
    wire: Wire,
    /// The next is the last.
    waiting: Vec<Entry>,
    waiting_bytes: usize,
}

pub(super) async fn send(
    node: FileCommands<'_>,
    given: &str,
    recursive: bool,
    after: Option<&str>,
    pipe: Pipe,
) -> Result<(), Setback> {
    let mut fetcher =
        Fetcher { node, wire: Wire::new(pipe), waiting: Vec::new(), waiting_bytes: 0 };
    fetcher.find_sources(given).await?;
    while let Some(entry) = fetcher.waiting.pop() {
        fetcher.waiting_bytes -= entry.bytes();
        let traits = Traits { mode: None, modified: entry.modified };
        let left_out = |why: &str| Item::LeftOut { why: brief(why.into()) };
        let item = match entry.what {
            _ if path::is_done(&entry.path, after) => continue,
            _ if entry.path.len() > path::MAX_BYTES => left_out("its path is too long"),
            What::File(size) if size > MAX_FILE_BYTES as u64 => left_out(&too_large()),
            What::File(size) => {
                fetcher.send_file(entry, size, traits).await?;
                continue;
            }
            What::Folder if !recursive => left_out("it is a folder; pass -r to copy it"),
            What::Folder => {
                match fetcher.list(&entry.on_node, &entry.path, path::CONTENTS).await? {
                    Ok(inside) => {
                        let (path, on_node) = (entry.path.clone(), String::new());
                        let end = Entry { path, on_node, what: What::FolderEnd, ..entry };
                        fetcher.queue(inside.into_iter().chain([end]));
                        Item::Folder(traits)
                    }
                    Err(why) => left_out(&why),
                }
            }
            What::FolderEnd => Item::FolderEnd(traits),
            What::Link => left_out("it is a link, which takes chela's own gateway and node"),
        };
        fetcher.wire.say(&Sent::Offer(entry.path, item)).await?;
    }
    fetcher.wire.say(&Sent::Finish).await?;
    Ok(fetcher.wire.hear::<Reply>().await.map(drop)?)
}

impl Fetcher<'_> {
    fn queue(&mut self, entries: impl DoubleEndedIterator<Item = Entry>) {
        for entry in entries.rev() {
            self.waiting_bytes += entry.bytes();
            self.waiting.push(entry);
        }
    }

    async fn find_sources(&mut self, given: &str) -> Result<(), Error> {
        let (whole, name) = (whole_path(given)?, path::last_name(given));
        let folder = match name {
            path::CONTENTS => Some(whole),
            _ => whole.strip_suffix(name).filter(|_| path::is_pattern(name)),
        };
        let sources = if let Some(folder) = folder {
            let found = self.list(whole_path(folder)?, "", name).await?.map_err(Error::Copy)?;
            if found.is_empty() && path::is_pattern(name) {
                return Err(Error::Copy(format!("nothing in {folder} matches {name}")));
            }
            found
        } else {
            let facts = self.node.stat(whole).await?.map_err(|refusal| Error::Copy(refusal.why))?;
            let is_folder = facts.r#type == PathKind::Directory;
            let what = if is_folder { What::Folder } else { What::File(facts.size) };
            let modified = facts.mtime_ms.and_then(Time::from_millis);
            vec![Entry { path: name.into(), on_node: whole.into(), what, modified }]
        };
        self.queue(sources.into_iter());
        Ok(())
    }

    /// What matches `pattern` in a folder, by name.
    async fn list(
        &self,
        on_node: &str,
        folder: &str,
        pattern: &str,
    ) -> Result<Result<Vec<Entry>, String>, Error> {
        let (mut entries, mut bytes) = (Vec::new(), self.waiting_bytes);
        let mut params = DirListParams { path: on_node.into(), ..Default::default() };
        params.max_entries = Some(PAGE_ENTRIES);
        loop {
            let page = match self.node.call::<DirList, _>(&params).await? {
                Ok(page) => page,
                Err(refusal) => return Ok(Err(refusal.why)),
            };
            params.page_token = page.next_page_token.filter(|_| !page.entries.is_empty());
            for DirEntry { name, mime_type, is_dir, size, mtime, .. } in page.entries {
                if name.contains('/') || !path::is_well_formed(&name) {
                    return Err(Error::BadAnswer(format!("{on_node} lists what is not a name")));
                }
                let what = match size {
                    _ if mime_type == "inode/symlink" => What::Link,
                    _ if is_dir => What::Folder,
                    size => What::File(size.unwrap_or(0)),
                };
                let (path, modified) =
                    (path::join(folder, &name), mtime.and_then(Time::from_millis));
                let entry = Entry { path, on_node: join(on_node, &name), what, modified };
                bytes += entry.bytes();
                entries.extend(path::matches(pattern, &name).then_some(entry));
            }
            if bytes > MAX_WAITING_BYTES || (page.truncated && params.page_token.is_none()) {
                return Ok(Err(format!("{on_node} has too many entries; copy it in parts")));
            }
            if !page.truncated {
                entries.sort_by(|a, b| a.path.cmp(&b.path));
                return Ok(Ok(entries));
            }
        }
    }

    async fn send_file(&mut self, entry: Entry, size: u64, traits: Traits) -> Result<(), Setback> {
        // Without a time it is not compared with what is there, since it is fetched whole anyway.
        self.wire.say(&Sent::Offer(entry.path, Item::File { size, modified: None })).await?;
        match self.wire.hear().await? {
            Frame::Said(Reply::Answer(Answer::Pass)) => return Ok(()),
            Frame::Said(Reply::Answer(_)) => {}
            _ => return Err(Stop::against_rules("no answer to an offer").into()),
        }
        let max_bytes = Some(MAX_FILE_BYTES as f64);
        let params = FileFetchParams { path: entry.on_node, max_bytes, ..Default::default() };
        let ending = match self.node.call::<FileFetch, _>(&params).await? {
            Ok(file) => {
                let content = STANDARD.decode(file.base64);
                let content = content.map_err(|error| Error::BadAnswer(error.to_string()))?;
                self.wire.say(&Sent::Begin(0)).await?;
                let mut rest = &content[..];
                while !rest.is_empty() {
                    let _ = self.wire.pass_on(&mut rest, u64::MAX).await?;
                }
                Ending::Whole { sha256: brief(file.sha256.to_lowercase()), traits, note: None }
            }
            Err(refusal) => Ending::Failed { why: brief(refusal.why) },
        };
        Ok(self.wire.say(&Sent::End(ending)).await?)
    }
}
