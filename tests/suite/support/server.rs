//! A real `hotcell serve` process.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, ExitStatus, Stdio};
use std::sync::Arc;

use rustix::process::Signal;
use tempfile::TempDir;

use super::command::{binary, signal};
use super::origin::Storage;
use super::{Http, Origin, eventually, within};

/// How a server is started: `Launch::on(&origin).config("...").start().await`.
#[derive(Clone, Default)]
pub struct Launch {
    source: String,
    config: Option<String>,
    arguments: Vec<String>,
    environment: Vec<(String, String)>,
    store: Option<PathBuf>,
    _storage: Option<Arc<Storage>>,
}

impl Launch {
    pub fn on(origin: &Origin) -> Launch {
        Launch { _storage: Some(origin.storage.clone()), ..Launch::source(origin.source()) }
    }

    /// On any source, such as another server's URL.
    pub fn source(source: impl Into<String>) -> Launch {
        Launch { source: source.into(), ..Launch::default() }
    }

    pub fn config(mut self, toml: impl Into<String>) -> Launch {
        self.config = Some(toml.into());
        self
    }

    pub fn args<const N: usize>(mut self, arguments: [&str; N]) -> Launch {
        self.arguments.extend(arguments.map(String::from));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Launch {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Starts from a copy of this store.
    pub fn store(mut self, file: PathBuf) -> Launch {
        self.store = Some(file);
        self
    }

    pub async fn start(self) -> Server {
        self.try_start().await.unwrap_or_else(|log| panic!("the station did not start:\n{log}"))
    }

    /// Gives the log if the station ends instead of listening.
    pub async fn try_start(self) -> Result<Server, String> {
        let folder = TempDir::new().unwrap();
        let mut server = Server { process: None, url: String::new(), port: 0, folder, launch: self };
        if let Some(store) = &server.launch.store {
            std::fs::create_dir(server.data_dir()).unwrap();
            std::fs::write(server.data_dir().join("station.db"), std::fs::read(store).unwrap()).unwrap();
        }
        if server.spawn().await { Ok(server) } else { Err(server.log()) }
    }
}

/// Killed when dropped. A failing test shows its log.
pub struct Server {
    process: Option<Child>,
    url: String,
    port: u16,
    folder: TempDir,
    /// Used again by [`Server::restart`].
    pub launch: Launch,
}

impl Server {
    pub async fn start(origin: &Origin) -> Server {
        Launch::on(origin).start().await
    }

    pub fn url(&self) -> String {
        self.url.clone()
    }

    pub fn http(&self) -> Http {
        Http::new(self.url())
    }

    pub fn config_path(&self) -> PathBuf {
        self.folder.path().join("hotcell.toml")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// What every run so far wrote to stderr.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    pub fn process_id(&self) -> u32 {
        self.process.as_ref().expect("the station is running").id()
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// Sends SIGTERM, and waits for the end.
    pub async fn terminate(&mut self) -> ExitStatus {
        signal(self.process_id(), Signal::TERM);
        self.ended().await
    }

    /// Waits until the process ends by itself.
    pub async fn ended(&mut self) -> ExitStatus {
        let process = self.process.as_mut().expect("the station was started");
        eventually("the station ends", async || process.try_wait().unwrap().is_some()).await;
        self.process.take().unwrap().wait().unwrap()
    }

    /// Kills the station if it runs, and starts it on the same port and data.
    pub async fn restart(&mut self) {
        self.kill();
        // Another test's connection may hold the port for a moment.
        eventually("the station starts again", async || self.spawn().await).await;
    }

    async fn spawn(&mut self) -> bool {
        let log = File::options().create(true).append(true).open(self.folder.path().join("log")).unwrap();
        let mut command = binary();
        command.args(["serve", &self.launch.source, "--listen", &format!("127.0.0.1:{}", self.port)]);
        command.arg("--data").arg(self.data_dir()).args(&self.launch.arguments);
        if let Some(config) = &self.launch.config {
            std::fs::write(self.config_path(), config).unwrap();
            command.arg("--config").arg(self.config_path());
        }
        command.envs(self.launch.environment.clone()).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log);
        let stdout = self.process.insert(command.spawn().unwrap()).stdout.take().unwrap();
        let first_line = tokio::task::spawn_blocking(|| BufReader::new(stdout).lines().next());
        let Some(line) = within("the station listens", first_line).await.unwrap() else {
            self.ended().await;
            return false;
        };
        self.url = line.unwrap().strip_prefix("listening on ").expect("the ready line").to_owned();
        self.port = self.url.rsplit(':').next().unwrap().parse().unwrap();
        true
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- log of the station at {} ---\n{}", self.url, self.log());
        }
    }
}
