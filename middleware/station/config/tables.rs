//! The `[tables.NAME]` sections as they are written, before they meet a schema. They also travel to edges.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::{Deserializer, Error, IgnoredAny};
use serde::{Deserialize, Serialize, Serializer};
use toml::Spanned;

use super::values::{Share, parse_duration, texts};
use crate::policy::lifetime::Method;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TablePolicies {
    pub sections: BTreeMap<String, TableSection>,
    file: String,
    /// The line of each section's keys. The section's own is under the empty key.
    lines: BTreeMap<String, BTreeMap<String, usize>>,
}

/// An edge refuses a key that it does not know, rather than enforce half of a newer root's rules.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a section such as [tables.Invoice]")]
pub struct TableSection {
    pub read: Option<RuleText>,
    pub write: Option<RuleText>,
    pub insert: Option<RuleText>,
    pub update: Option<RuleText>,
    pub delete: Option<RuleText>,
    #[serde(deserialize_with = "texts")]
    pub readonly: Vec<String>,
    #[serde(deserialize_with = "texts")]
    pub hide: Vec<String>,
    #[serde(deserialize_with = "read_method", serialize_with = "write_method")]
    pub lifetime: Method,
    pub tolerance: Option<Share>,
    #[serde(deserialize_with = "weight")]
    pub weight: Option<Weight>,
    pub quasi: BTreeMap<String, Share>,
    pub broadcast: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected true, false or a filter in quotes, such as \"CustomerId = :sub\"")]
pub enum RuleText {
    Constant(bool),
    Filter(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a number, or one for each column, as in { Total = 0.8 }")]
pub enum Weight {
    Table(f64),
    Columns(BTreeMap<String, f64>),
}

impl Weight {
    pub fn numbers(&self) -> Vec<f64> {
        match self {
            Weight::Table(weight) => vec![*weight],
            Weight::Columns(weights) => weights.values().copied().collect(),
        }
    }
}

fn weight<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Weight>, D::Error> {
    let weight = Option::<Weight>::deserialize(deserializer)?;
    let sound = weight.iter().flat_map(Weight::numbers).all(|number| number.is_finite() && number >= 0.0);
    sound.then_some(weight).ok_or_else(|| Error::custom("expected weights of 0 or more"))
}

fn read_method<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Method, D::Error> {
    let choices = || Error::custom("expected \"auto\", \"plp\", \"avi\" or a duration such as \"30s\"");
    let text = String::deserialize(deserializer).map_err(|_| choices())?;
    Ok(match text.trim().to_ascii_lowercase().as_str() {
        "auto" => Method::Auto,
        "plp" => Method::Plp,
        "avi" => Method::Avi,
        _ => Method::Fixed {
            ms: parse_duration(&text, Duration::ZERO).map_err(|_| choices())?.as_millis() as u64,
        },
    })
}

fn write_method<S: Serializer>(method: &Method, serializer: S) -> Result<S::Ok, S::Error> {
    match method {
        Method::Auto => serializer.serialize_str("auto"),
        Method::Plp => serializer.serialize_str("plp"),
        Method::Avi => serializer.serialize_str("avi"),
        Method::Fixed { ms } => serializer.collect_str(&format_args!("{ms}ms")),
    }
}

impl TablePolicies {
    pub(super) fn from_sections<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<TablePolicies, D::Error> {
        Ok(TablePolicies { sections: Deserialize::deserialize(deserializer)?, ..TablePolicies::default() })
    }

    /// Notes where in `text` each key stands.
    pub(super) fn locate(&mut self, text: &str, file: &str) {
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Keys {
            tables: BTreeMap<Spanned<String>, BTreeMap<Spanned<String>, IgnoredAny>>,
        }
        let line_ends: Vec<usize> = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let line = |key: &Spanned<String>| line_ends.partition_point(|end| *end < key.span().start) + 1;
        for (table, keys) in toml::from_str::<Keys>(text).unwrap_or_default().tables {
            let lines = keys.keys().map(|key| (key.get_ref().clone(), line(key)));
            self.lines
                .insert(table.get_ref().clone(), lines.chain([(String::new(), line(&table))]).collect());
        }
        self.file = file.to_owned();
    }

    /// Where a section's key stands, for a message. The empty key means the section itself.
    pub fn place(&self, section: &str, key: &str) -> String {
        let line = self.lines.get(section).and_then(|lines| lines.get(key));
        let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
        format!("{}{line}: [tables.{}] {key}", self.file, section.escape_debug()).trim_end().to_owned()
    }
}
