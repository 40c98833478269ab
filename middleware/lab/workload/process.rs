//! A run's child processes, from both sides. Orders go down stdin as lines of JSON, and a child ends when
//! that pipe closes.

use std::collections::VecDeque;
use std::io::BufRead;
use std::process::Stdio;

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::Result;
use super::record::Recorder;
use super::worker::{Assignment, Phase};
use crate::lab::checker::Anomaly;

/// How many of a child's last lines on stderr explain its end.
const LAST_WORDS: usize = 4;

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// While this holds, every write to a file fails.
    DiskFull(bool),
    Assign(Box<Assignment>),
    Enter(Phase),
    ShiftClock {
        by_ms: i64,
    },
}

pub fn line(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).unwrap_or_default();
    line.push(b'\n');
    line
}

/// This executable in one of its hidden roles. It has a process group of its own, so that Ctrl-C reaches
/// only the run, and none of the user's settings for a real station.
pub fn command(role: &str) -> Result<Command> {
    // On Linux this name stays good even if the file is replaced during a long run.
    let executable =
        if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut command = Command::new(executable);
    command.arg0("hotcell").args(["workload-part", role]).process_group(0);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    for (name, _) in std::env::vars_os() {
        let inherited = name == "HOTCELL_SABOTAGE" || name == "HOTCELL_LOG";
        if name.to_string_lossy().starts_with("HOTCELL_") && !inherited {
            command.env_remove(name);
        }
    }
    Ok(command)
}

/// A child, which is killed when this is dropped.
pub struct Process {
    child: Child,
    /// Ends once all that the child wrote has been heard, and gives its last words.
    listener: Option<JoinHandle<String>>,
}

impl Process {
    /// `hear` gets each whole line of stdout. A panic in any of the child's tasks becomes a finding.
    pub fn spawn(
        mut command: Command,
        name: String,
        recorder: Recorder,
        hear: impl FnMut(&[u8]) + Send + 'static,
    ) -> Result<Process> {
        let mut child = command.stderr(Stdio::piped()).kill_on_drop(true).spawn()?;
        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        let listener = tokio::spawn(async move {
            let mut last_words: VecDeque<String> = VecDeque::new();
            let overhear = |line: &[u8]| {
                let line = String::from_utf8_lossy(line).trim_end().to_owned();
                tracing::debug!("{name}: {line}");
                if let Some(place) = last_words.back().filter(|previous| previous.contains("panicked at")) {
                    recorder
                        .lock()
                        .findings
                        .add(Anomaly::Crash, || (format!("{name}: {place} {line}"), Vec::new()));
                }
                if last_words.len() == LAST_WORDS {
                    last_words.pop_front();
                }
                last_words.push_back(line);
            };
            tokio::join!(each_line(stdout, hear), each_line(stderr, overhear));
            Vec::from(last_words).join(" ")
        });
        Ok(Process { child, listener: Some(listener) })
    }

    /// An order to a child that has died is lost; its death is noticed elsewhere.
    pub async fn order(&mut self, order: &Order) {
        if let Some(stdin) = &mut self.child.stdin {
            _ = stdin.write_all(&line(order)).await;
        }
    }

    pub fn id(&self) -> Option<u32> {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        if let Some(process) = self.id().and_then(|id| Pid::from_raw(id as i32)) {
            _ = kill_process(process, signal);
        }
    }

    /// How it ended, if it has.
    pub fn ended(&mut self) -> Option<std::process::ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    /// `kill -9`. Gives its last words.
    pub async fn kill(&mut self) -> String {
        _ = self.child.kill().await;
        match self.listener.take() {
            Some(listener) => listener.await.unwrap_or_default(),
            None => String::new(),
        }
    }
}

/// A line that death cut short is left out: its child had not acted on it.
async fn each_line(pipe: Option<impl AsyncRead + Unpin>, mut hear: impl FnMut(&[u8])) {
    let Some(mut pipe) = pipe.map(|pipe| BufReader::with_capacity(1 << 16, pipe)) else { return };
    let mut line = Vec::new();
    while pipe.read_until(b'\n', &mut line).await.is_ok() && line.ends_with(b"\n") {
        hear(&line);
        line.clear();
    }
}

/// On Linux only.
pub fn resident_bytes(process: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kibibytes: u64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024)
}

/// The child's side: ties its life to its parent's, fills its disk on demand, and passes other orders on.
pub fn obey() -> Result<mpsc::UnboundedReceiver<Order>> {
    // A paused child cannot notice the pipe. Elsewhere, its orphaned process group gets SIGHUP.
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL)).map_err(std::io::Error::from)?;
    // With a handler, a write past the limit fails instead of ending the process.
    drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
    let (orders, receiver) = mpsc::unbounded_channel();
    std::thread::spawn(move || {
        let usual = getrlimit(Resource::Fsize);
        for line in std::io::stdin().lock().lines().map_while(Result::ok) {
            match serde_json::from_str(&line) {
                Ok(Order::DiskFull(true)) => {
                    _ = setrlimit(Resource::Fsize, Rlimit { current: Some(0), ..usual })
                }
                Ok(Order::DiskFull(false)) => _ = setrlimit(Resource::Fsize, usual),
                Ok(order) => _ = orders.send(order),
                Err(_) => break,
            }
        }
        std::process::exit(1);
    });
    Ok(receiver)
}
