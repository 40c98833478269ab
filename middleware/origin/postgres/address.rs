//! Where the origin is, and how to connect to it. Nothing here prints the URL, since it may hold a password.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use super::connection::Fault;
use super::dial::Dialer;
use super::login::Login;
use super::parameters::{Environment, Parameters};
use super::wire::Wire;
use crate::schema::quote;
use crate::schema::tag::hash_bytes;

/// Settings that decide how values are spelled, so that tags are equal whatever the role's defaults are.
const PINNED: &str = "-c TimeZone=UTC -c DateStyle=ISO,MDY -c IntervalStyle=postgres -c extra_float_digits=3 \
    -c bytea_output=hex -c standard_conforming_strings=on -c array_nulls=on -c transform_null_equals=off \
    -c quote_all_identifiers=off -c default_transaction_isolation=read\\ committed -c jit=off";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_PORT: u16 = 5432;

/// One server: a host name or a socket directory, and a port.
#[derive(Clone)]
pub struct Endpoint {
    pub host: String,
    /// Where to connect, in place of looking the host up.
    pub ip: Option<IpAddr>,
    pub port: u16,
    pub password: Option<String>,
}

impl Endpoint {
    pub fn is_socket(&self) -> bool {
        self.ip.is_none() && self.host.starts_with('/')
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

/// Leaves out the password.
impl fmt::Debug for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

pub struct Address {
    pub endpoints: Vec<Endpoint>,
    /// Whether to pass over a server whose sessions are read-only.
    pub needs_writes: bool,
    pub connect_timeout: Duration,
    pub application_name: String,
    /// The start-up options of every connection.
    pub options: String,
    /// The schemas to which a `search_path` confines the station; empty for all of them.
    pub schemas: Vec<String>,
    /// Names our schema and our publication, and begins our slots' names. It never needs quotes.
    pub state: String,
    dialer: Dialer,
    login: Login,
}

impl Address {
    pub fn parse(url: &str) -> Result<Address, String> {
        let variable = |name: &str| Some(std::env::var_os(name)?.to_string_lossy().into_owned());
        Address::resolve(url, &variable)
    }

    fn resolve(url: &str, environment: Environment<'_>) -> Result<Address, String> {
        let parameters = Parameters::gather(url, environment)?;
        parameters.allow_only("gssencmode", &["disable", "prefer"])?;
        parameters.allow_only("min_protocol_version", &["3.0"])?;
        parameters.allow_only("replication", &["false", "off", "no", "0"])?;
        // A station needs the primary, whatever else would do.
        let targets = [("any", false), ("primary", false), ("prefer-standby", false), ("read-write", true)];

        let own_options = parameters.text("options").unwrap_or_default();
        let search_path = parameters.text("search_path").map(str::to_owned).or_else(|| {
            // Confining changes where the outcomes are kept, which a variable set for other programs must not do.
            let (_, rest) = own_options
                .split_once("search_path=")
                .filter(|_| parameters.label("options") == "options")?;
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
        let login = Login::new(&parameters)?;
        let timeout_s = parameters.number::<i64>("connect_timeout")?.filter(|seconds| *seconds > 0);
        let name = parameters.text("application_name").or(parameters.text("fallback_application_name"));
        Ok(Address {
            endpoints: endpoints(&parameters, &login)?,
            needs_writes: parameters.choice("target_session_attrs", &targets)? == Some(true),
            connect_timeout: timeout_s
                .map_or(CONNECT_TIMEOUT, |seconds| Duration::from_secs(seconds.unsigned_abs())),
            application_name: name.unwrap_or("hotcell").to_owned(),
            options,
            state: state_name(schemas.first()),
            schemas,
            dialer: Dialer::new(&parameters)?,
            login,
        })
    }

    /// The schema whose tables go by their bare names.
    pub fn home(&self) -> &str {
        self.schemas.first().map_or("public", String::as_str)
    }

    pub async fn log_in(&self, endpoint: &Endpoint, settings: &[(&str, &str)]) -> Result<Wire, Fault> {
        self.login.enter(self.dialer.dial(endpoint).await?, endpoint, settings).await
    }
}

fn endpoints(parameters: &Parameters<'_>, login: &Login) -> Result<Vec<Endpoint>, String> {
    let [hosts, ips, ports] = ["host", "hostaddr", "port"].map(|name| parameters.list(name));
    let count = hosts.len().max(ips.len()).max(1);
    if ![hosts.len(), ips.len()].iter().all(|length| [0, count].contains(length))
        || ![0, 1, count].contains(&ports.len())
    {
        return Err(
            "host, hostaddr and port list different numbers of servers; give one entry for each".into()
        );
    }
    let endpoint = |index: usize| {
        let [host, ip, port] = [hosts.get(index), ips.get(index), ports.get(index).or(ports.first())]
            .map(|entry| entry.copied().filter(|entry| !entry.is_empty()));
        let wrong = |name, what| format!("PostgreSQL's {} is not {what}; correct it", parameters.label(name));
        let port = port.map_or(Ok(DEFAULT_PORT), str::parse).map_err(|_| wrong("port", "a port number"))?;
        let host = host.or(ip).unwrap_or("localhost");
        Ok(Endpoint {
            host: host.to_owned(),
            ip: ip.map(str::parse).transpose().map_err(|_| wrong("hostaddr", "an IP address"))?,
            port,
            password: parameters.password(host, port, &login.database, &login.user),
        })
    };
    let mut endpoints = (0..count).map(endpoint).collect::<Result<Vec<_>, String>>()?;
    // As in libpq, it means nothing over TCP.
    if parameters.text("requirepeer").is_some() && endpoints.iter().any(Endpoint::is_socket) {
        let label = parameters.label("requirepeer");
        return Err(format!(
            "a station does not support {label}; leave it out, or connect with sslmode=verify-full"
        ));
    }
    if parameters.choice("load_balance_hosts", &[("disable", false), ("random", true)])? == Some(true) {
        fastrand::shuffle(&mut endpoints);
    }
    Ok(endpoints)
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
        }
    }

    #[test]
    fn the_url_comes_before_the_variables() {
        let environment = |name: &str| match name {
            "PGHOST" => Some("far".into()),
            "PGPORT" => Some("7".into()),
            "PGOPTIONS" => Some("-c search_path=other".into()),
            _ => None,
        };
        for (place, servers) in [
            ("", "[far:7]"),
            ("a", "[a:7]"),
            ("[::1]:1,b", "[::1:1, b:5432]"),
            ("%2Frun:1/db", "[/run:1]"),
            ("a:1?host=b&port=2", "[b:2]"),
            ("?host=a&host=b", "[a:7, b:7]"),
            ("u:p/a?s@a/db?keepalives_retries=2&tcp_user_timeout=0&connect_timeout=-1", "[a:7]"),
        ] {
            let address = Address::resolve(&format!("postgresql://{place}"), &environment).unwrap();
            assert_eq!((&*format!("{:?}", address.endpoints), &*address.state), (servers, "_hotcell"));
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
            "postgres://u:secret@h/db?channel_binding=secret",
            "postgres://h/db?password=x&secret",
            "postgres://h/db?sslpassword=secret",
            "postgres://u:secret/db",
        ] {
            let error = Address::parse(url).err().expect(url);
            assert!(!error.contains("secret"), "{error}");
        }
    }
}
