//! libpq's service file and password file.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::Parameters;

/// Where Debian keeps the system's service file.
const SYSTEM_FOLDER: &str = "/etc/postgresql-common";
/// The password file calls a socket in one of these `localhost`.
const SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/run/postgresql", "/tmp"];

/// The parameters of a service, from the user's file or else the system's.
pub fn service(name: &str, parameters: &Parameters<'_>) -> Result<Vec<(String, String)>, String> {
    let named = parameters.variable("PGSERVICEFILE").map(PathBuf::from);
    let own = named.clone().or_else(|| parameters.in_home(".pg_service.conf"));
    let system = PathBuf::from(parameters.variable("PGSYSCONFDIR").unwrap_or(SYSTEM_FOLDER.into()));
    for path in own.into_iter().chain([system.join("pg_service.conf")]) {
        let text = match std::fs::read_to_string(&path) {
            Ok(text) => text,
            Err(error) if error.kind() == ErrorKind::NotFound && named.as_ref() != Some(&path) => continue,
            Err(error) => {
                return Err(format!("cannot read the service file {path:?} ({error}); check PGSERVICEFILE"));
            }
        };
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        if lines.any(|line| line.starts_with(&format!("[{name}]"))) {
            let pair = |line: &str| line.split_once('=').map(|(name, value)| (name.into(), value.into()));
            let pairs: Option<_> = lines.take_while(|line| !line.starts_with('[')).map(pair).collect();
            return pairs
                .ok_or_else(|| format!("service {name:?} in {path:?} has a line with no =; correct it"));
        }
    }
    Err(format!("there is no service {name:?}; define it in ~/.pg_service.conf, or set PGSERVICEFILE"))
}

/// The password on the first line that matches.
pub fn password(path: &Path, host: &str, port: u16, database: &str, user: &str) -> Option<String> {
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&path.metadata().ok()?) & 0o077 != 0 {
        tracing::warn!("the password file {path:?} is ignored, since others may read it; chmod it to 600");
        return None;
    }
    let host = if SOCKET_FOLDERS.contains(&host) { "localhost" } else { host };
    let (bytes, port) = (std::fs::read(path).ok()?, port.to_string());
    String::from_utf8_lossy(&bytes).lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for wanted in [host, &port, database, user] {
            line = match (line.strip_prefix("*:"), first_field(line)) {
                (Some(rest), _) => rest,
                (None, (field, rest)) => rest.filter(|_| field == wanted)?,
            };
        }
        Some(first_field(line).0)
    })
}

/// The text before the first colon that no backslash escapes, and what follows that colon.
fn first_field(line: &str) -> (String, Option<&str>) {
    let (mut field, mut rest) = (String::new(), line.chars());
    while let Some(character) = rest.next() {
        match character {
            ':' => return (field, Some(rest.as_str())),
            '\\' => field.push(rest.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    (field, None)
}
