//! `admin` and `allow` in `[auth]` as they are written, before they meet a schema. They also travel to edges.

use serde::de::{Deserializer, Error};
use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::{AuthConfig, RuleText, line_at};

/// One station's two keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccessPolicy {
    pub admin: Option<PlacedRule>,
    pub allow: Option<PlacedRule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PlacedRule {
    pub text: RuleText,
    /// Where it stands, for a message.
    pub place: String,
}

/// An edge that has a copy of the root's rule has the same rule.
impl PartialEq for PlacedRule {
    fn eq(&self, other: &PlacedRule) -> bool {
        self.text == other.text
    }
}

impl AccessPolicy {
    /// `toml` is the text of `file`, from which `auth` was read.
    pub(super) fn locate(auth: &AuthConfig, toml: &str, file: &str) -> AccessPolicy {
        let placed = |key: &str, rule: &Option<Spanned<RuleText>>| {
            let rule = rule.as_ref()?;
            let place = format!("{file}, line {}: [auth] {key}", line_at(toml, rule.span().start));
            Some(PlacedRule { text: rule.get_ref().clone(), place })
        };
        AccessPolicy { admin: placed("admin", &auth.admin), allow: placed("allow", &auth.allow) }
    }

    pub fn is_empty(&self) -> bool {
        self.admin.is_none() && self.allow.is_none()
    }
}

/// Refuses `true`, which is easily taken to mean the claim `admin: true`.
pub(super) fn admin<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Spanned<RuleText>>, D::Error> {
    match Spanned::<RuleText>::deserialize(deserializer)? {
        rule if *rule.get_ref() == RuleText::Constant(true) => Err(Error::custom(
            "true would make every user an admin; give false, or a filter such as \":admin = TRUE\"",
        )),
        rule => Ok(Some(rule)),
    }
}
