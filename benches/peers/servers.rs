//! The processes under test. Each listens on loopback, and is killed when it is dropped.

use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use tempfile::TempDir;

use crate::data::{Database, folder};

pub const HOTCELL: &str = env!("CARGO_BIN_EXE_hotcell");

pub struct Server {
    pub address: SocketAddr,
    process: Child,
    pub folder: TempDir,
}

impl Server {
    pub fn station(database: &Database, config: &str) -> Server {
        let folder = folder();
        std::fs::write(folder.path().join("hotcell.toml"), config).unwrap();
        let mut command = Command::new(HOTCELL);
        command.arg("serve").arg(&database.path).args([
            "--listen",
            "127.0.0.1:0",
            "--data",
            "data",
            "--config",
            "hotcell.toml",
        ]);
        let mut process =
            command.current_dir(&folder).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let ready = BufReader::new(process.stdout.take().unwrap())
            .lines()
            .next()
            .expect("the station starts")
            .unwrap();
        Server { address: ready.trim_start_matches("listening on http://").parse().unwrap(), process, folder }
    }

    /// A peer, which `command` starts in a new folder, given the port on which it is to listen.
    pub fn peer(command: impl FnOnce(&std::path::Path, u16) -> Command) -> Server {
        let (folder, address) = (folder(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
        let mut command = command(folder.path(), address.port());
        let spawned = command.current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let process =
            spawned.unwrap_or_else(|error| panic!("{:?} must be installed: {error}", command.get_program()));
        let (server, began) = (Server { address, process, folder }, Instant::now());
        while TcpStream::connect(address).is_err() {
            assert!(began.elapsed() < Duration::from_secs(30), "{command:?} does not listen");
            std::thread::sleep(Duration::from_millis(20));
        }
        server
    }

    /// nginx with a worker for each core, and `location` as the body of its only location.
    pub fn nginx(location: &str) -> Server {
        Server::peer(|folder, port| {
            let config = format!(
                "daemon off; user root; worker_processes auto; pid pid; events {{ worker_connections 1024; }}
                 http {{ access_log off; keepalive_requests 1000000000; proxy_temp_path tmp;
                         proxy_cache_path cache keys_zone=rows:64m inactive=1h;
                         server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }} }}"
            );
            std::fs::write(folder.join("nginx.conf"), config).unwrap();
            let mut command = Command::new("nginx");
            command.arg("-p").arg(folder).args(["-e", "log", "-c", "nginx.conf"]);
            command
        })
    }

    /// Redis that syncs every write, as hotcell does.
    pub fn redis() -> Server {
        Server::peer(|_, port| {
            let mut command = Command::new("redis-server");
            command.args([
                "--bind",
                "127.0.0.1",
                "--port",
                &port.to_string(),
                "--save",
                "",
                "--maxclients",
                "11000",
            ]);
            command.args(["--appendonly", "yes", "--appendfsync", "always"]);
            command
        })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// `VmRSS` for the resident memory now, or `VmHWM` for its peak, in KiB.
    pub fn memory_kib(&self, field: &str) -> f64 {
        memory_kib(self.process.id(), field).unwrap()
    }

    pub fn cpu_ms(&self) -> f64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.process.id())).unwrap();
        let run_ns = |stat: String| stat.split(' ').next()?.parse::<f64>().ok();
        threads
            .filter_map(|thread| run_ns(std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()?))
            .sum::<f64>()
            / 1e6
    }
}

pub fn memory_kib(process: u32, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    status.lines().find(|line| line.starts_with(field))?.split_whitespace().nth(1)?.parse().ok()
}

impl Drop for Server {
    fn drop(&mut self) {
        // Not SIGKILL, which would leave nginx's workers behind.
        let _ = kill_process(Pid::from_child(&self.process), Signal::TERM);
        let _ = self.process.wait();
    }
}

pub fn allow_many_files() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
}
