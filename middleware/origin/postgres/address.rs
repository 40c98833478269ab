//! A `postgres://` URL, taken apart. Nothing here prints the URL, since it may hold a password.

use std::fmt;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::config::{ChannelBinding, Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::{self, Mode};
use crate::schema::quote;
use crate::schema::tag::hash_bytes;

/// Settings that decide how values are spelled, so that tags are equal whatever the role's defaults are.
const PINNED: &str = "-c TimeZone=UTC -c DateStyle=ISO,MDY -c IntervalStyle=postgres -c extra_float_digits=3 \
    -c bytea_output=hex -c standard_conforming_strings=on -c array_nulls=on -c transform_null_equals=off \
    -c quote_all_identifiers=off -c default_transaction_isolation=read\\ committed -c jit=off";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a silent server is waited for.
const SILENCE: Duration = Duration::from_secs(20);

/// One server: a host name or a socket directory, and a port.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    pub fn is_socket(&self) -> bool {
        self.host.starts_with('/')
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

pub struct Address {
    pub endpoints: Vec<Endpoint>,
    pub mode: Mode,
    pub connector: MakeRustlsConnect,
    pub password: Option<String>,
    /// The start-up options of every connection.
    pub options: String,
    /// The schemas to which a `search_path` confines the station; empty for all of them.
    pub schemas: Vec<String>,
    /// Names our schema and our publication, and begins our slots' names. It never needs quotes.
    pub state: String,
    parsed: tokio_postgres::Config,
}

impl Address {
    pub fn parse(url: &str) -> Result<Address, String> {
        let (credentials, place) = url.split_at(url.find('@').unwrap_or(0));
        if url.matches('@').count() > 1 || credentials.contains("password=") {
            return Err("the PostgreSQL URL has an @ inside a name or password; write it as %40".into());
        }
        let (place, query) = place.split_once('?').unwrap_or((place, ""));
        let (mut tls, mut search_path, mut passed_on) = (tls::Settings::default(), None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = percent_decode_str(value).decode_utf8_lossy().into_owned();
            match name {
                "sslmode" => tls.mode = tls::mode(&value)?,
                "sslrootcert" => tls.root = Some(value.into()),
                "sslcert" => tls.certificate = Some(value.into()),
                "sslkey" => tls.key = Some(value.into()),
                "search_path" => search_path = Some(value),
                _ => passed_on.push(pair),
            }
        }
        tls::settle(&mut tls);
        let query = if passed_on.is_empty() { String::new() } else { format!("?{}", passed_on.join("&")) };
        let parsed: tokio_postgres::Config = format!("{credentials}{place}{query}").parse().map_err(|error| {
            let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
            format!("the PostgreSQL URL is not valid ({cause}); write postgres://USER:PASSWORD@HOST:PORT/DATABASE")
        })?;

        if parsed.get_channel_binding() == ChannelBinding::Require && tls.mode != Mode::VerifyFull {
            return Err("the change stream cannot use channel binding; set sslmode=verify-full, which guards it instead".into());
        }

        let own_options = parsed.get_options().unwrap_or_default();
        let search_path = search_path.or_else(|| {
            let (_, rest) = own_options.split_once("search_path=")?;
            Some(rest.replace("\\ ", "").split(' ').next()?.to_owned())
        });
        let schemas: Vec<String> =
            search_path.iter().flat_map(|path| path.split(',')).filter_map(schema).collect();
        let mut options = format!("{own_options} {PINNED}");
        if !schemas.is_empty() {
            // Extensions keep their operators in `public`.
            let path: Vec<String> = schemas.iter().map(|name| quote(name)).collect();
            let path = path.join(",").replace('\\', "\\\\").replace(' ', "\\ ");
            options += &format!(" -c search_path={path},public");
        }
        let password = parsed.get_password().map(|password| String::from_utf8_lossy(password).into_owned());
        Ok(Address {
            endpoints: endpoints(&parsed),
            connector: tls::connector(&tls)?,
            mode: tls.mode,
            password: password.or_else(|| std::env::var("PGPASSWORD").ok()),
            options,
            state: state_name(schemas.first()),
            schemas,
            parsed,
        })
    }

    /// The schema whose tables go by their bare names.
    pub fn home(&self) -> &str {
        self.schemas.first().map_or("public", String::as_str)
    }

    pub fn connect_timeout(&self) -> Duration {
        self.parsed.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT)
    }

    pub fn config_for(&self, endpoint: &Endpoint) -> tokio_postgres::Config {
        let mut config = tokio_postgres::Config::new();
        let limits =
            "-c statement_timeout=60s -c lock_timeout=10s -c idle_in_transaction_session_timeout=30s";
        config
            .host(&endpoint.host)
            .port(endpoint.port)
            .options(format!("{limits} {}", self.options))
            .application_name(self.parsed.get_application_name().unwrap_or("hotcell"))
            .channel_binding(self.parsed.get_channel_binding())
            .keepalives_idle(SILENCE / 2)
            .keepalives_interval(SILENCE / 10)
            .tcp_user_timeout(SILENCE)
            .ssl_mode(match self.mode {
                _ if endpoint.is_socket() => SslMode::Disable,
                Mode::Disable => SslMode::Disable,
                Mode::Prefer => SslMode::Prefer,
                _ => SslMode::Require,
            });
        if let Some(user) = self.parsed.get_user() {
            config.user(user);
        }
        if let Some(database) = self.parsed.get_dbname() {
            config.dbname(database);
        }
        if let Some(password) = &self.password {
            config.password(password);
        }
        config
    }
}

fn endpoints(parsed: &tokio_postgres::Config) -> Vec<Endpoint> {
    let name = |host: &Host| match host {
        Host::Tcp(name) if name.is_empty() => None,
        Host::Tcp(name) => Some(name.clone()),
        #[cfg(unix)]
        Host::Unix(directory) => Some(directory.display().to_string()),
    };
    let mut hosts: Vec<String> = parsed.get_hosts().iter().filter_map(name).collect();
    if hosts.is_empty() {
        hosts.push("localhost".into());
    }
    let ports = parsed.get_ports();
    let port = |index: usize| ports.get(index).or(ports.first()).copied().unwrap_or(5432);
    hosts.into_iter().enumerate().map(|(index, host)| Endpoint { host, port: port(index) }).collect()
}

/// One entry of a `search_path`, read as PostgreSQL reads it.
fn schema(entry: &str) -> Option<String> {
    let entry = entry.trim();
    let quoted = entry.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    let name = quoted.map_or_else(|| entry.to_ascii_lowercase(), |name| name.replace("\"\"", "\""));
    (!name.is_empty() && name != "$user").then_some(name)
}

/// A station that is confined to a schema keeps its own state, so detaching it disturbs no other.
fn state_name(home: Option<&String>) -> String {
    let plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
    match home {
        None => "_hotcell".into(),
        Some(home) if home.len() <= 40 && home.bytes().all(plain) => format!("_hotcell_{home}"),
        Some(home) => format!("_hotcell_{:016x}", hash_bytes(home.as_bytes())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_of_a_search_path_confine() {
        for query in
            ["search_path=Scratch,%22B%22", "options=-c%20search_path%3Dscratch,%22B%22%20-c%20jit%3Don"]
        {
            let address = Address::parse(&format!("postgres://u:p@a:1,b/db?{query}")).unwrap();
            assert_eq!(
                (address.schemas, address.state),
                (vec!["scratch".into(), "B".into()], "_hotcell_scratch".into())
            );
            assert_eq!(
                address.endpoints.iter().map(Endpoint::to_string).collect::<Vec<_>>(),
                ["a:1", "b:5432"]
            );
            assert_eq!(address.mode, Mode::Prefer);
        }
    }

    #[test]
    fn no_error_shows_the_password() {
        for url in [
            "postgres://u:x@secret@h/db",
            "postgres://h/db?password=x@secret",
            "postgres://u:secret@h:port/db",
            "postgres://u:secret@h/db?sslmode=maybe",
            "postgres://u:secret@h/db?colour=red",
            "postgres://u:secret@h/db?sslrootcert=/missing.pem",
            "postgres://u:secret@h/db?channel_binding=require",
            "postgres://u:secret/db",
        ] {
            let error = Address::parse(url).err().expect(url);
            assert!(!error.contains("secret"), "{error}");
        }
    }
}
