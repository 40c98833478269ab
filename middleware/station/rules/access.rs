//! `admin` and `allow`: fitted to a catalog, and bound to a token. What does not fit is reported, and denies.

use super::RuleFault;
use crate::schema::Catalog;
use crate::schema::filter::{Filter, Subquery, TokenCheck};
use crate::schema::message::Claims;
use crate::station::auth::{claims_admin, is_own, subject};
use crate::station::config::{AccessPolicy, PlacedRule, RuleText};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Admin,
    User,
    /// `allow` does not hold.
    Refused,
}

/// The rules of all the stations from the root to this one. Each can take away, but never give.
#[derive(Debug)]
pub struct AccessRules {
    /// The root leaves `admin` unset, so an admin needs the claim `admin: true`.
    needs_admin_claim: bool,
    admin: Filter,
    allow: Filter,
}

impl AccessRules {
    /// The root's policy comes first.
    pub fn fit(policies: &[AccessPolicy], catalog: &Catalog) -> (AccessRules, Vec<RuleFault>) {
        let mut faults = Vec::new();
        let mut parse = |rule: &PlacedRule| match &rule.text {
            RuleText::Constant(value) => Filter::constant(*value),
            RuleText::Filter(text) => Filter::parse_token_rule(text, catalog).unwrap_or_else(|problem| {
                faults.push(RuleFault { place: rule.place.clone(), cause: problem.detail });
                Filter::constant(false)
            }),
        };
        // Collected first, so that one fault does not hide the next.
        let admin: Vec<_> = policies.iter().flat_map(|policy| &policy.admin).map(&mut parse).collect();
        let allow: Vec<_> = policies.iter().flat_map(|policy| &policy.allow).map(&mut parse).collect();
        let needs_admin_claim = policies.first().is_none_or(|root| root.admin.is_none());
        (AccessRules { needs_admin_claim, admin: Filter::all(admin), allow: Filter::all(allow) }, faults)
    }

    pub fn bind(&self, claims: &Claims) -> Access {
        let admin = if is_own(claims) {
            TokenCheck::Constant(true)
        } else if self.needs_admin_claim && !claims_admin(claims) {
            TokenCheck::Constant(false)
        } else {
            TokenCheck::bind(&self.admin, claims)
        };
        Access { admin, allow: TokenCheck::bind(&self.allow, claims), names_user: subject(claims).is_some() }
    }
}

/// What decides one token's role.
#[derive(Debug)]
pub struct Access {
    admin: TokenCheck,
    allow: TokenCheck,
    names_user: bool,
}

impl Access {
    /// `has_rows` is asked about every subquery that the role depends on.
    pub fn role(&self, mut has_rows: impl FnMut(&Subquery) -> bool) -> Role {
        match (self.admin.holds(&mut has_rows), self.allow.holds(&mut has_rows)) {
            // An admin token that names no user is a program's, such as an edge's or a monitor's.
            (true, is_allowed) if is_allowed || !self.names_user => Role::Admin,
            (false, true) => Role::User,
            _ => Role::Refused,
        }
    }

    pub fn subqueries(&self) -> Vec<Subquery> {
        let mut asked = Vec::new();
        self.role(|subquery| {
            asked.push(subquery.clone());
            false
        });
        asked
    }
}
