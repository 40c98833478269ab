//! libpq's connection parameters, gathered as it gathers them: from the URL, else a service file, else a variable.

mod files;
mod url;

use std::path::PathBuf;
use std::str::FromStr;

use crate::schema::Map;

/// Every parameter, with its variable if it has one.
const KNOWN: &[(&str, &str)] = &[
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("replication", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("search_path", ""),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
    // These change nothing for a client that speaks protocol 3.0 in UTF-8, without GSSAPI or compression.
    ("client_encoding", ""),
    ("gssdelegation", ""),
    ("gsslib", ""),
    ("krbsrvname", ""),
    ("max_protocol_version", ""),
    ("sslcompression", ""),
];
const UNSUPPORTED: &[&str] = &[
    "oauth_client_id",
    "oauth_client_secret",
    "oauth_issuer",
    "oauth_scope",
    "scram_client_key",
    "scram_server_key",
    "sslkeylogfile",
    "sslpassword",
];

/// Looks up an environment variable.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

struct Given {
    value: String,
    variable: Option<&'static str>,
}

pub struct Parameters<'a> {
    given: Map<&'static str, Given>,
    environment: Environment<'a>,
}

impl<'a> Parameters<'a> {
    pub fn gather(url: &str, environment: Environment<'a>) -> Result<Parameters<'a>, String> {
        let mut parameters = Parameters { given: Map::default(), environment };
        // In a URL, the last mention counts.
        for (name, value) in url::pairs(url)?.into_iter().rev() {
            parameters.offer(&name, value, "the PostgreSQL URL")?;
        }
        let service = parameters.text("service").map(str::to_owned);
        if let Some(service) = service.or_else(|| parameters.variable("PGSERVICE")) {
            for (name, value) in files::service(&service, &parameters)? {
                parameters.offer(&name, value, &format!("service {service:?}"))?;
            }
        }
        let variables = KNOWN.iter().copied().filter(|(_, variable)| !variable.is_empty());
        for (name, variable) in variables {
            if let Some(value) = environment(variable) {
                parameters.given.entry(name).or_insert(Given { value, variable: Some(variable) });
            }
        }
        if environment("PGREQUIRESSL").is_some_and(|value| value.starts_with('1')) {
            let given = Given { value: "require".into(), variable: Some("PGREQUIRESSL") };
            parameters.given.entry("sslmode").or_insert(given);
        }
        Ok(parameters)
    }

    /// Takes a value, unless the parameter has one.
    fn offer(&mut self, name: &str, value: String, source: &str) -> Result<(), String> {
        let (name, value) = match (name, value.as_str()) {
            ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require".into()),
            ("requiressl", "0") => ("sslmode", "prefer".into()),
            ("keepalives_retries", _) => ("keepalives_count", value),
            _ => (name, value),
        };
        if UNSUPPORTED.contains(&name) {
            return Err(format!("{source} has {name}, which a station does not support; leave it out"));
        }
        let Some((name, _)) = KNOWN.iter().find(|(known, _)| *known == name) else {
            return Err(format!("{source} has the unknown parameter {name:?}; correct it, or leave it out"));
        };
        self.given.entry(name).or_insert(Given { value, variable: None });
        Ok(())
    }

    /// What to call the parameter in a message: its variable, if the value came from there.
    pub fn label(&self, name: &'static str) -> &'static str {
        self.given.get(name).and_then(|given| given.variable).unwrap_or(name)
    }

    /// An empty value asks for the default.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.given.get(name).map(|given| given.value.as_str()).filter(|value| !value.is_empty())
    }

    pub fn list(&self, name: &str) -> Vec<&str> {
        self.text(name).into_iter().flat_map(|list| list.split(',')).collect()
    }

    pub fn number<T: FromStr>(&self, name: &'static str) -> Result<Option<T>, String> {
        let wrong = |_| format!("{} is not a whole number in range; correct it", self.label(name));
        self.text(name).map(|text| text.trim().parse().map_err(wrong)).transpose()
    }

    /// What the value stands for among those that a station supports.
    pub fn choice<T: Copy>(&self, name: &'static str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(given) = self.given.get(name) else { return Ok(None) };
        match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&given.value)) {
            Some((_, meaning)) => Ok(Some(*meaning)),
            None => {
                let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
                let (label, words) = (self.label(name), words.join(", "));
                Err(format!("a station does not support this {label}; leave it out, or use one of: {words}"))
            }
        }
    }

    /// Refuses any value but these, which all mean what a station does anyway.
    pub fn allow_only(&self, name: &'static str, words: &[&str]) -> Result<(), String> {
        self.choice(name, &words.iter().map(|word| (*word, ())).collect::<Vec<_>>()).map(drop)
    }

    /// The file that the parameter names or else, if it exists, this one in the home directory.
    pub fn file(&self, name: &str, default: &str) -> Option<PathBuf> {
        self.text(name).map(PathBuf::from).or_else(|| self.in_home(default).filter(|path| path.exists()))
    }

    pub fn variable(&self, name: &str) -> Option<String> {
        (self.environment)(name).filter(|value| !value.is_empty())
    }

    pub fn password(&self, host: &str, port: u16, database: &str, user: &str) -> Option<String> {
        let from_file = || files::password(&self.file("passfile", ".pgpass")?, host, port, database, user);
        self.text("password").map(str::to_owned).or_else(from_file)
    }

    fn in_home(&self, path: &str) -> Option<PathBuf> {
        Some(self.variable("HOME").map(PathBuf::from).or_else(std::env::home_dir)?.join(path))
    }
}
