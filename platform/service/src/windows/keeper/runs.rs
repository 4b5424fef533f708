//! Runs the node or gateway again and again, until it is told to stop.

use std::io::{self, BufRead, BufReader, PipeReader, PipeWriter, Read, Write};
use std::os::windows::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use chela_host::windows::kept::{Notice, STOP_EVENT};
use chela_host::windows::{Event, processes};
use windows_sys::Win32::System::Threading::CREATE_NO_WINDOW;

use crate::Service;
use crate::account::Account;
use crate::error::{Error, Result};
use crate::manager::Manager;
use crate::places;
use crate::windows::log::Log;
use crate::windows::report::{Phase, Report};
use crate::windows::{Windows, running};

/// How long it has to end its commands and answer for them.
pub const STOP_PATIENCE: Duration = Duration::from_secs(15);
const RESTART_PAUSE: Duration = Duration::from_secs(2);
/// So at most a megabyte waits for the log. A longer line is split.
const MAX_LINE_BYTES: u64 = 16 * 1024;
const MAX_WAITING: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Order {
    Stop,
    Restart,
}

enum Message {
    Order(Order),
    Line(String),
}

pub struct Keeper {
    service: Service,
    command: Command,
    output: PipeWriter,
    sender: SyncSender<Message>,
    messages: Receiver<Message>,
    folder: PathBuf,
    log: Log,
    report: Report,
    /// Called as a stop begins.
    pub on_stop: Box<dyn Fn()>,
}

impl Keeper {
    pub fn new(service: Service) -> Result<Self> {
        let folder = places::logs(service)?;
        if running::report(service).is_some() {
            return Err(Error::InUse(service.role, folder));
        }
        Self::set_up(service, command(service)?, folder)
            .map_err(|cause| Error::System("set the service up", cause))
    }

    fn set_up(service: Service, mut command: Command, folder: PathBuf) -> io::Result<Self> {
        processes::take_descendants_along()?;
        let (sender, messages) = mpsc::sync_channel(MAX_WAITING);
        let (stop, restart) = (Event::new()?, Event::new()?);
        let report = Report::new(stop.name(), restart.name());
        stop.on_raise(ordering(&sender, Order::Stop))?;
        restart.on_raise(ordering(&sender, Order::Restart))?;
        let ((reader, output), lines) = (io::pipe()?, sender.clone());
        command.stdout(output.try_clone()?).stderr(output.try_clone()?);
        std::thread::Builder::new().spawn(move || pass_lines(reader, &lines))?;
        let (log, on_stop) = (Log::in_folder(&folder), Box::new(|| ()));
        Ok(Self { service, command, output, sender, messages, folder, log, report, on_stop })
    }

    pub fn stopper(&self) -> impl Fn() + Send + use<> {
        ordering(&self.sender, Order::Stop)
    }

    pub fn keep(mut self) -> Result<()> {
        // Without a report nobody could stop a task, so only later ones may fail.
        self.report.write(&self.folder)?;
        loop {
            let mut order = None;
            let ending = match self.run_once(&mut order) {
                Ok(status) => format!("ended ({status})"),
                Err(error) => format!("cannot be started: {error}"),
            };
            if order.is_none() {
                self.write(&format!("keeper: `chela {}` {ending}", self.service.role.command()));
                self.update(|it| (it.phase, it.pid, it.status) = (Phase::Waiting, None, None));
                order = self.pause();
            }
            if order == Some(Order::Stop) {
                return Ok(());
            }
            self.update(|it| {
                (it.phase, it.status) = (Phase::Starting, None);
                it.restarts = it.restarts.saturating_add(1);
            });
        }
    }

    /// Sets `order` to the one that ended the run, if any did.
    fn run_once(&mut self, order: &mut Option<Order>) -> io::Result<ExitStatus> {
        let stop = Event::new()?;
        let mut child = self.command.env(STOP_EVENT, stop.name()).spawn()?;
        self.update(|report| report.pid = Some(child.id()));
        let outcome = self.watch(&mut child, &stop, order);
        outcome.inspect_err(|_| drop(child.kill()))
    }

    fn watch(
        &mut self,
        child: &mut Child,
        stop: &Event,
        order: &mut Option<Order>,
    ) -> io::Result<ExitStatus> {
        let (process, mut output) =
            (processes::Watched::open(child.id())?, self.output.try_clone()?);
        std::thread::Builder::new().spawn(move || {
            while !process.ends_within(Duration::MAX) {}
            output.write_all(Notice::Ended.line().as_bytes())
        })?;
        let mut deadline = None;
        loop {
            match self.next(deadline) {
                None => {
                    self.write("keeper: it did not stop in time, and is killed");
                    child.kill()?;
                    deadline = None;
                }
                Some(Message::Order(new)) => {
                    if new == Order::Stop {
                        (self.on_stop)();
                    }
                    *order = order.filter(|&old| old == Order::Stop).or(Some(new));
                    deadline.get_or_insert_with(|| Instant::now() + STOP_PATIENCE);
                    stop.raise()?;
                }
                Some(Message::Line(line)) => match Notice::read(&line) {
                    None => self.write(&line),
                    Some(Notice::Ready) => self.update(|report| report.phase = Phase::Running),
                    Some(Notice::Status(text)) => self.update(|it| it.status = Some(text.into())),
                    Some(Notice::Ended) => {
                        if let Some(status) = child.try_wait()? {
                            return Ok(status);
                        }
                    }
                },
            }
        }
    }

    fn pause(&self) -> Option<Order> {
        let end = Instant::now() + RESTART_PAUSE;
        loop {
            match self.next(Some(end))? {
                Message::Order(order) => return Some(order),
                Message::Line(line) if Notice::read(&line).is_none() => self.write(&line),
                Message::Line(_) => {}
            }
        }
    }

    /// `None` means that the deadline has passed.
    fn next(&self, deadline: Option<Instant>) -> Option<Message> {
        let Some(deadline) = deadline else { return self.messages.recv().ok() };
        self.messages.recv_timeout(deadline.checked_duration_since(Instant::now())?).ok()
    }

    /// A full disk must not stop the node.
    fn write(&self, line: &str) {
        let _ = self.log.append(line);
    }

    fn update(&mut self, change: impl FnOnce(&mut Report)) {
        let before = self.report.clone();
        change(&mut self.report);
        if self.report != before
            && let Err(error) = self.report.write(&self.folder)
        {
            self.write(&format!("keeper: warning: {error}"));
        }
    }
}

fn command(service: Service) -> Result<Command> {
    let uninstalled = || Error::NotRunning("not installed".into());
    let definition = Windows.definition(service)?.ok_or_else(uninstalled)?;
    let user = definition.user.as_deref().map(Account::named).transpose()?.flatten();
    let folder = user.map_or_else(Account::current, Ok)?.folder;
    let mut command = Command::new(&definition.program);
    command
        .args(definition.command()?.into_iter().skip(1))
        .env(places::INSIDE, service.role.name());
    // Its hidden console is also that of all that it starts.
    command.stdin(Stdio::null()).creation_flags(CREATE_NO_WINDOW);
    if folder.is_dir() {
        command.current_dir(folder);
    }
    Ok(command)
}

fn ordering(sender: &SyncSender<Message>, order: Order) -> impl Fn() + Send + use<> {
    let sender = sender.clone();
    move || drop(sender.send(Message::Order(order)))
}

fn pass_lines(reader: PipeReader, to: &SyncSender<Message>) {
    let mut reader = BufReader::new(reader);
    loop {
        let mut line = Vec::new();
        if !(&mut reader).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).is_ok_and(|n| n > 0) {
            return;
        }
        let line = String::from_utf8_lossy(line.trim_ascii_end()).into_owned();
        if !line.is_empty() && to.send(Message::Line(line)).is_err() {
            return;
        }
    }
}
