//! How a configuration spells durations, sizes, counts and secrets.

use std::fmt::{self, Display};
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use serde::de::{Deserializer, Error};
use serde::{Deserialize, Serializer};

use super::{ConfigError, read_text};

/// Safe to add to any time.
const LONGEST: Duration = Duration::from_secs(36_500 * 86_400);
const SHORTEST_PERIOD: Duration = Duration::from_millis(100);
/// Safe to add up, and to use as a semaphore's permits.
const LARGEST: u64 = (usize::MAX >> 4) as u64;

/// Text that must not reach a log or an error.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// The secret that is given in place, else the one in the file, without the space around it.
    pub fn resolve(
        given: Option<&Secret>,
        file: Option<&Path>,
        key: &str,
    ) -> Result<Option<Secret>, ConfigError> {
        let Some(path) = file else { return Ok(given.cloned()) };
        match read_text(path, key)?.trim() {
            "" => Err(ConfigError(format!("{key} {} is empty; put the secret in it", path.display()))),
            text => Ok(Some(Secret(text.to_owned()))),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(secret)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Secret, D::Error> {
        let text = String::deserialize(deserializer).ok().filter(|text| !text.trim().is_empty());
        text.map(Secret).ok_or_else(|| Error::custom("expected text in quotes, and not empty"))
    }
}

pub fn parse_duration(text: &str, shortest: Duration) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if duration < shortest => {
            Err(format!("{text:?} is too short; give at least {}", humantime::format_duration(shortest)))
        }
        Ok(duration) if duration > LONGEST => Err(format!("{text:?} is too long; give at most 36500d")),
        Ok(duration) => Ok(duration),
        Err(_) => {
            Err(format!("{text:?} is not a duration; give a number and ms, s, m, h or d, as in \"10s\""))
        }
    }
}

fn duration_from<'de, D: Deserializer<'de>>(
    deserializer: D,
    shortest: Duration,
) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)
        .map_err(|_| Error::custom("expected a duration with its unit, in quotes, such as \"10s\""))?;
    parse_duration(&text, shortest).map_err(Error::custom)
}

pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration_from(deserializer, Duration::from_millis(1))
}

pub fn duration_or_zero<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration_from(deserializer, Duration::ZERO)
}

pub fn period<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration_from(deserializer, SHORTEST_PERIOD)
}

pub fn write_duration<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_duration(*duration))
}

pub fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    let bytes = match toml::Value::deserialize(deserializer)? {
        toml::Value::Integer(bytes) => u64::try_from(bytes).ok(),
        toml::Value::String(text) => text.trim().parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64()),
        _ => None,
    };
    let bytes = bytes.filter(|bytes| *bytes > 0).map(|bytes| bytes.min(LARGEST) as usize);
    bytes.ok_or_else(|| {
        Error::custom("expected a size above 0, such as \"16MiB\", \"1GB\" or a number of bytes")
    })
}

pub fn count<'de, D: Deserializer<'de>, T: TryFrom<u64>>(deserializer: D) -> Result<T, D::Error> {
    let count = u64::deserialize(deserializer).ok().filter(|count| *count > 0);
    let count = count.and_then(|count| count.min(LARGEST).try_into().ok());
    count.ok_or_else(|| Error::custom("expected a whole number, 1 or more"))
}

/// A number from 0 up to 1, which is left out.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Share(pub f64);

impl<'de> Deserialize<'de> for Share {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Share, D::Error> {
        let share = f64::deserialize(deserializer).ok().filter(|share| (0.0..1.0).contains(share));
        share.map(Share).ok_or_else(|| Error::custom("expected a share: a number from 0 up to, but below, 1"))
    }
}

pub fn share<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    Share::deserialize(deserializer).map(|share| share.0)
}

/// A name that `T` knows how to parse.
pub fn named<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(deserializer: D) -> Result<T, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(Error::custom)
}

/// A list of texts, or a single one.
pub fn texts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected text in quotes, or a list of such texts")]
    enum Texts {
        One(String),
        Many(Vec<String>),
    }
    Ok(match Texts::deserialize(deserializer)? {
        Texts::One(text) => vec![text],
        Texts::Many(texts) => texts,
    })
}
