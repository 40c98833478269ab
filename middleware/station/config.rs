//! A station's configuration file.

mod access;
mod sections;
mod tables;
#[cfg(test)]
mod tests;
mod values;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::Deserialize;

pub(crate) use access::{AccessPolicy, PlacedRule};
pub(crate) use sections::{
    AuthConfig, HttpConfig, LifetimesConfig, Limits, OriginConfig, ReportsConfig, StationConfig, TlsConfig,
    UpstreamConfig,
};
pub(crate) use tables::{RuleText, TablePolicies, TableSection, Weight};
pub(crate) use values::Secret;

use super::rules::RuleSet;
use crate::origin::OriginOptions;
use crate::schema::text;

/// The configuration, and each key or certificate file that it names.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// A station's settings: the defaults, or those of a TOML file.
#[derive(Clone, Debug, Default)]
pub struct Config {
    pub(crate) auth: Option<AuthConfig>,
    pub(crate) reports: ReportsConfig,
    pub(crate) station: StationConfig,
    pub(crate) lifetimes: LifetimesConfig,
    pub(crate) origin: OriginConfig,
    pub(crate) upstream: UpstreamConfig,
    pub(crate) tls: Option<TlsConfig>,
    pub(crate) http: HttpConfig,
    pub(crate) limits: Limits,
    pub(crate) tables: TablePolicies,
    pub(crate) access: AccessPolicy,
}

/// Keeps `Deserialize` out of the public interface.
#[derive(Deserialize)]
#[serde(remote = "Config", default = "Config::default", deny_unknown_fields)]
struct ConfigFile {
    #[serde(deserialize_with = "sections::auth")]
    auth: Option<AuthConfig>,
    reports: ReportsConfig,
    station: StationConfig,
    #[serde(deserialize_with = "sections::lifetimes")]
    lifetimes: LifetimesConfig,
    origin: OriginConfig,
    #[serde(deserialize_with = "sections::upstream")]
    upstream: UpstreamConfig,
    tls: Option<TlsConfig>,
    http: HttpConfig,
    limits: Limits,
    #[serde(deserialize_with = "TablePolicies::from_sections")]
    tables: TablePolicies,
    #[serde(skip)]
    access: AccessPolicy,
}

/// Why a configuration, or a file that it names, cannot be used. It never quotes a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(crate) String);

impl Config {
    /// Reads a file. The paths in it are relative to its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Config, ConfigError> {
        let path = path.as_ref();
        let mut config = Config::parse(&read_text(path, "the configuration")?, &path.display().to_string())?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let auth = config.auth.iter_mut().flat_map(|auth| [&mut auth.secret_file, &mut auth.public_key_file]);
        let optional = auth.chain([&mut config.upstream.token_file, &mut config.upstream.ca_file]).flatten();
        let tls = config.tls.iter_mut().flat_map(|tls| [&mut tls.cert_file, &mut tls.key_file]);
        optional.chain(tls).for_each(|named: &mut PathBuf| *named = folder.join(&named));
        Ok(config)
    }

    fn parse(text: &str, file: &str) -> Result<Config, ConfigError> {
        // The parser's own display is not used: it quotes the line, which may hold a secret.
        let located = |error: &toml::de::Error, cause: String| match error.span() {
            Some(span) => ConfigError(format!("{file}, line {}: {cause}", line_at(text, span.start))),
            None => ConfigError(format!("{file}: {cause}")),
        };
        let document = toml::Deserializer::parse(text)
            .map_err(|error| located(&error, format!("this is not valid TOML: {}", error.message())))?;
        let mut config =
            ConfigFile::deserialize(document).map_err(|error| located(&error, explain(&error, text)))?;
        config.tables.locate(text, file);
        if let Some(auth) = &config.auth {
            config.access = AccessPolicy::locate(auth, text, file);
        }
        Ok(config)
    }

    pub(crate) fn rule_set(&self) -> RuleSet {
        RuleSet::new(self.tables.clone(), self.lifetimes, self.auth.is_some(), &self.access)
    }

    /// The settings of an origin that captures only `tables`, or all if there are none.
    pub(crate) fn origin_options(&self, tables: Vec<String>) -> OriginOptions {
        let OriginConfig { foreign_keys, keep_outcomes, max_outcomes, log_entries } = self.origin;
        let Limits { filter_time, commit_time, .. } = self.limits;
        OriginOptions {
            tables,
            foreign_keys,
            keep_outcomes,
            max_outcomes,
            log_entries,
            filter_time,
            commit_time,
        }
    }
}

/// Parses TOML. The paths in it are relative to the working directory.
impl FromStr for Config {
    type Err = ConfigError;

    fn from_str(toml: &str) -> Result<Config, ConfigError> {
        let file = "the configuration";
        Config::parse(
            &text::decode(toml.as_bytes()).map_err(|error| ConfigError(format!("{file}: {error}")))?,
            file,
        )
    }
}

/// Reads a text file, however it was saved. `what` says in an error which file this is.
pub(crate) fn read_text(path: &Path, what: &str) -> Result<String, ConfigError> {
    let fault = |cause: String| ConfigError(format!("cannot read {what} {}: {cause}", path.display()));
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| fault(format!("{error}; check the path and its permissions")))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(fault(format!(
            "it is over {} MiB; check that this is the right file",
            MAX_FILE_BYTES >> 20
        )));
    }
    text::decode(&bytes).map_err(|error| fault(error.to_string()))
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

/// Serde's message in a configuration's words, with the key that it is about and without a mistyped value.
fn explain(error: &toml::de::Error, text: &str) -> String {
    let message = error.message();
    let cause = match message.strip_prefix("invalid type: ").and_then(|rest| rest.rsplit_once(", expected "))
    {
        Some((found, wanted)) => {
            let kind = found.split(['"', '`']).next().unwrap_or_default().trim();
            format!("expected {wanted}, but found a value of type {kind}")
        }
        None => {
            message.replacen("unknown field", "unknown key", 1).replacen("missing field", "missing key", 1)
        }
    };
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
    match before.rsplit('\n').next().and_then(|line| line.split_once('=')) {
        Some((key, _)) => format!("{}: {cause}", key.trim()),
        None => cause,
    }
}
