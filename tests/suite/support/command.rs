//! Runs the real binary.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Stdio;
use std::sync::LazyLock;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use super::{PATIENCE, within};

/// `hotcell(["token", "--config", path]).run().await`.
pub fn hotcell(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Hotcell {
    Hotcell::of(binary()).args(arguments)
}

/// One of the package's examples, to be run in `folder`.
pub fn example(name: &str, folder: &Path) -> Hotcell {
    // `cargo test --workspace` has built them already; one that picks its targets has not.
    static BUILT: LazyLock<bool> = LazyLock::new(|| {
        let profile = if cfg!(debug_assertions) { "dev" } else { "release" };
        let mut cargo = std::process::Command::new(env!("CARGO"));
        // What cargo tells a test about its package would make dependencies' build scripts run again.
        let of_package =
            |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
        for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).filter(of_package) {
            cargo.env_remove(name);
        }
        cargo
            .args(["build", "--quiet", "--workspace", "--examples", "--profile", profile])
            .status()
            .unwrap()
            .success()
    });
    assert!(*BUILT, "the examples do not build");
    let examples = Path::new(env!("CARGO_BIN_EXE_hotcell")).with_file_name("examples");
    let mut command = std::process::Command::new(examples.join(name));
    command.current_dir(folder);
    Hotcell::of(command)
}

/// The binary, with none of the developer's own settings.
pub(super) fn binary() -> std::process::Command {
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_hotcell"));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("HOTCELL_")) {
        command.env_remove(name);
    }
    command
}

pub(super) fn signal(process: u32, signal: Signal) {
    kill_process(Pid::from_raw(process as i32).unwrap(), signal).unwrap();
}

pub struct Hotcell {
    command: Command,
    stdin: Vec<u8>,
}

impl Hotcell {
    fn of(command: std::process::Command) -> Hotcell {
        let mut command = Command::from(command);
        command.kill_on_drop(true).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Hotcell { command, stdin: Vec::new() }
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Hotcell {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Hotcell {
        self.command.env(name, value);
        self
    }

    pub fn stdin(mut self, bytes: impl Into<Vec<u8>>) -> Hotcell {
        self.stdin = bytes.into();
        self
    }

    pub fn stdout(mut self, stdout: impl Into<Stdio>) -> Hotcell {
        self.command.stdout(stdout);
        self
    }

    /// Runs to the end, whatever the exit status.
    pub async fn run(mut self) -> Output {
        let mut child = self.command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        // A command may end without reading its input.
        tokio::spawn(async move { stdin.write_all(&self.stdin).await.ok() });
        Output::of(child).await
    }

    /// Runs with `--json`, expects success, and gives the document.
    pub async fn json(self) -> serde_json::Value {
        self.args(["--json"]).run().await.exited(0).json()
    }

    /// Starts a command that goes on until it is stopped.
    pub fn spawn(mut self) -> Running {
        let mut child = self.command.spawn().unwrap();
        Running { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }
}

#[derive(Debug)]
pub struct Output {
    /// None when a signal ended the process.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    async fn of(child: Child) -> Output {
        // Longer than a workload's own patience, so that it gets to say what it is stuck on.
        let ending = tokio::time::timeout(3 * PATIENCE, child.wait_with_output());
        let output = ending.await.expect("the command ends").unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Output { status: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }

    #[track_caller]
    pub fn exited(self, status: i32) -> Output {
        assert_eq!(self.status, Some(status), "{self:#?}");
        self
    }

    /// Expects status 1, no result, and a last line that mentions `cause`.
    #[track_caller]
    pub fn failed_with(self, cause: &str) -> Output {
        let sentence = self.stderr.lines().last().unwrap_or_default();
        assert!(sentence.starts_with("error: ") && sentence.contains(cause), "no {cause:?} in {self:#?}");
        assert_eq!(self.stdout, "");
        self.exited(1)
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

pub struct Running {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    pub fn id(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub async fn line(&mut self) -> String {
        within("the command prints a line", self.lines.next_line()).await.unwrap().expect("the command ended")
    }

    /// Skips to the next line that has this text.
    pub async fn line_with(&mut self, text: &str) -> String {
        loop {
            let line = self.line().await;
            if line.contains(text) {
                return line;
            }
        }
    }

    /// `kill -9`.
    pub async fn kill(mut self) {
        self.child.kill().await.unwrap();
    }

    /// Sends what Ctrl-C does, and waits for the end.
    pub async fn interrupt(self) -> Output {
        signal(self.child.id().unwrap(), Signal::INT);
        Output::of(self.child).await
    }
}
