//! The Task Scheduler, through schtasks. Only its exit code is read, since its words are translated.

use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use chela_host::files::FileError;
use chela_host::windows::folders;
use chela_process::Transcoder;

use super::task_definition::{Task, without_console};
use crate::definition::text_of;
use crate::error::Result;
use crate::places;
use crate::undo::{RUNNABLE, Undo};
use crate::{Service, account, tool};

const MAX_OUTPUT_BYTES: u64 = 16 * 1024;

pub fn register(service: Service, program: &Path, about: &str, undo: &mut Undo) -> Result<()> {
    let keeper = places::task_program(service.role)?;
    let is_new = !keeper.exists();
    let no_program = || io::Error::other("it is not a Windows program");
    let copy = std::fs::read(program).and_then(|it| without_console(it).ok_or_else(no_program));
    undo.write(&keeper, &copy.map_err(FileError::on("copy", program))?[..], RUNNABLE)?;

    let task = Task {
        description: about,
        user: &account::current_uid().to_string(),
        program: text_of(&keeper)?,
        arguments: &places::keeper_arguments(service).join(" "),
    };
    let (xml, folder) = (task.to_xml()?, places::installation(service.scope)?);
    let write = || {
        let mut file = tempfile::Builder::new().suffix(".xml").tempfile_in(&folder)?;
        file.write_all(&xml).map(|()| file.into_temp_path())
    };
    let file = write().map_err(FileError::on("write in", &folder))?;
    run(schtasks("/create", service).arg("/xml").arg(&file).arg("/f"))?;
    if is_new {
        undo.push(move || delete(service));
    }
    Ok(())
}

/// Through the scheduler, so that it has neither the caller's rights nor the caller's session.
pub fn start(service: Service) -> Result<()> {
    run(&mut schtasks("/run", service))
}

pub fn delete(service: Service) -> Result<()> {
    match run(schtasks("/delete", service).arg("/f")) {
        Err(error) if run(&mut schtasks("/query", service)).is_ok() => Err(error),
        _ => Ok(()),
    }
}

/// All users share one space of task names.
fn schtasks(action: &str, service: Service) -> Command {
    let mut command = Command::new(folders::system().join("schtasks.exe"));
    command.args([action, "/tn", &format!("{}-{}", service.role.name(), account::current_uid())]);
    command
}

/// Its output goes to a file. A pipe stays open for as long as anything that it has started runs.
fn run(command: &mut Command) -> Result<()> {
    let mut attempt = || {
        let (mut output, mut said) = (tempfile::tempfile()?, Vec::new());
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
        let status = command.status()?;
        output.rewind()?;
        output.take(MAX_OUTPUT_BYTES).read_to_end(&mut said).map(|_| (status, said))
    };
    let (status, said) = attempt().map_err(|cause| tool::unstarted(command, cause))?;
    if status.success() {
        return Ok(());
    }
    let mut transcoder = Transcoder::default();
    let said = [transcoder.push(&said).into_owned(), transcoder.finish()].concat();
    Err(tool::failed(command, format!("{} ({status})", String::from_utf8_lossy(&said).trim())))
}
