//! Stands in for a node's receiving end, with `file.stat` and `file.write`.

use std::collections::VecDeque;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chela_protocol::commands::files::{FileWrite, FileWriteParams, MAX_FILE_BYTES, PathKind};
use chela_transfer::message::{Answer, Ending, Item, Remark, Reply, Sent, Tally, WINDOW, brief};
use chela_transfer::{Asked, Destination, Frame, Pipe, Stop, Wire, path};

use super::file_commands::{FileCommands, join, too_large, whole_path};
use super::setback::Setback;
use crate::Error;

struct Writer<'a> {
    node: FileCommands<'a>,
    wire: Wire,
    root: &'a str,
    into: bool,
    /// Each file that lacks its content, and each entry after one that cannot be copied, with why.
    offered: VecDeque<(String, Option<String>)>,
    /// A folder in which nothing has been offered yet.
    empty_folder: Option<String>,
    progress: u64,
    /// Whether the source is a folder's contents, for which a missing destination is made.
    makes_root: bool,
}

pub(super) async fn receive(
    node: FileCommands<'_>,
    given: &str,
    destination: &Destination,
    pipe: Pipe,
) -> Result<(), Setback> {
    let root = whole_path(given)?;
    let into = goes_into(node, given, destination).await?;
    let (wire, offered) = (Wire::new(pipe), VecDeque::new());
    let makes_root = destination.names == [path::CONTENTS];
    let mut writer =
        Writer { makes_root, node, wire, root, into, offered, empty_folder: None, progress: 0 };
    writer.wire.say(&Reply::Placed { into }).await?;
    let (asked, mut content) = (Asked::new(destination), Vec::new());
    loop {
        match writer.wire.hear().await? {
            Frame::Said(Sent::Total(bytes)) => writer.wire.say(&Reply::Total(bytes)).await?,
            Frame::Said(Sent::Offer(path, item)) => {
                asked.admit(&path, &item, into)?;
                writer.take_offer(path, item).await?;
            }
            Frame::Said(Sent::Begin(0)) => content.clear(),
            // Of a file that has grown, one byte too many is kept.
            Frame::Data(data) => {
                content.extend(&data[..data.len().min(MAX_FILE_BYTES + 1 - content.len())]);
            }
            Frame::Said(Sent::End(ending)) => {
                writer.end_file(ending, std::mem::take(&mut content)).await?;
            }
            Frame::Said(Sent::Finish) if writer.offered.is_empty() => {
                writer.wire.say(&Reply::Finished).await?;
                return Ok(writer.wire.flush().await?);
            }
            Frame::Said(_) => return Err(Stop::against_rules("something out of turn").into()),
        }
        while let Some((path, Some(why))) = writer.offered.pop_front_if(|(_, why)| why.is_some()) {
            writer.report(path, Err(why)).await?;
        }
    }
}

async fn goes_into(
    node: FileCommands<'_>,
    given: &str,
    destination: &Destination,
) -> Result<bool, Error> {
    let is_one = matches!(&destination.names[..], [only] if only != path::CONTENTS);
    if let Some(into) = destination.into.or((!is_one || given.ends_with('/')).then_some(true)) {
        return Ok(into);
    }
    match node.stat(whole_path(given)?).await {
        Ok(Ok(facts)) => Ok(facts.r#type == PathKind::Directory),
        Ok(Err(refusal)) if refusal.is_not_found => Ok(false),
        // A write fails plainly if the path is a folder, but a tree would go to the wrong place.
        Ok(Err(_)) | Err(Error::NotAllowed { .. }) if !destination.recursive => Ok(false),
        Ok(Err(refusal)) => Err(Error::Copy(format!(
            "cannot tell whether {given} is a folder: {}\nend it with / to copy into it",
            refusal.why
        ))),
        Err(error) => Err(error),
    }
}

impl Writer<'_> {
    async fn take_offer(&mut self, path: String, item: Item) -> Result<(), Stop> {
        if self.offered.len() >= WINDOW {
            return Err(Stop::against_rules("too many offers"));
        }
        let is_file = matches!(item, Item::File { .. });
        let is_empty = self.empty_folder.take().is_some_and(|folder| folder == path);
        let needs_chela = |what| Some(format!("{what}, which takes chela's own gateway and node"));
        let why_not = match item {
            Item::File { size, .. } if size > MAX_FILE_BYTES as u64 => Some(too_large()),
            // Windows would read a backslash as the start of another name.
            Item::File { .. } if path.contains(['\0', '\\']) => {
                needs_chela("its path has a backslash or is not UTF-8")
            }
            Item::File { .. } => None,
            Item::Folder(_) => {
                self.empty_folder = Some(path);
                return Ok(());
            }
            Item::FolderEnd(_) if is_empty => needs_chela("it is an empty folder"),
            Item::FolderEnd(_) => return Ok(()),
            Item::Link { .. } => needs_chela("it is a link"),
            Item::LeftOut { why } => Some(brief(why)),
        };
        let answer = if why_not.is_some() { Answer::Pass } else { Answer::Send };
        self.offered.push_back((path, why_not));
        if is_file { self.wire.say(&Reply::Answer(answer)).await } else { Ok(()) }
    }

    async fn end_file(&mut self, ending: Ending, content: Vec<u8>) -> Result<(), Setback> {
        let out_of_turn = || Stop::against_rules("something out of turn");
        let (path, _) = self.offered.pop_front().ok_or_else(out_of_turn)?;
        let outcome = match ending {
            Ending::Whole { .. } if content.len() > MAX_FILE_BYTES => Err(too_large()),
            Ending::Whole { sha256, note, .. } => {
                let size = content.len() as u64;
                let below = if self.into { Some(&*path) } else { path::split_first(&path).1 };
                let params = FileWriteParams {
                    path: below.map_or(self.root.into(), |below| join(self.root, below)),
                    content_base64: STANDARD.encode(content),
                    overwrite: Some(true),
                    create_parents: Some(self.makes_root || path.contains('/')),
                    expected_sha256: Some(sha256.clone()),
                    ..Default::default()
                };
                self.progress += size;
                // OpenClaw's gateway may not pass the expected hash on.
                match self.node.call::<FileWrite, _>(&params).await? {
                    Ok(written) if written.sha256.eq_ignore_ascii_case(&sha256) => Ok((size, note)),
                    Ok(_) => Err("it was written with another SHA-256; copy it again".into()),
                    Err(refusal) => Err(refusal.why),
                }
            }
            Ending::Failed { why } => Err(why),
            Ending::Same(_) => return Err(out_of_turn().into()),
        };
        Ok(self.report(path, outcome).await?)
    }

    /// `outcome` has a file's size and a note on it, or why the entry was not copied.
    async fn report(
        &mut self,
        path: String,
        outcome: Result<(u64, Option<String>), String>,
    ) -> Result<(), Stop> {
        let (tally, text) = match outcome {
            Ok((bytes, note)) => (Tally { files: 1, bytes, ..Tally::default() }, note),
            Err(why) => (Tally { failed: 1, ..Tally::default() }, Some(why)),
        };
        if let Some(text) = text.map(brief) {
            let remark = Remark { path: path.clone(), text, failed: tally.failed > 0 };
            self.wire.say(&Reply::Remark(remark)).await?;
        }
        self.wire.say(&Reply::Progress(self.progress)).await?;
        self.wire.say(&Reply::Landed { through: path, tally }).await?;
        self.wire.flush().await
    }
}
