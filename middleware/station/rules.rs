//! The operator's rules: as they are written, fitted to a catalog, and bound to a caller.

mod access;
mod fit;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::auth::subject;
use super::config::{AccessPolicy, LifetimesConfig, TablePolicies};
use crate::origin::authority::{Authority, Grant};
use crate::policy::lifetime::Settings;
use crate::schema::catalog::CatalogSpec;
use crate::schema::filter::Filter;
use crate::schema::message::Claims;
use crate::schema::{Catalog, Map, Table};
pub use access::{Access, AccessRules, Role};

/// All that decides who gets what. An edge receives it from upstream, and narrows it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleSet {
    tables: TablePolicies,
    lifetimes: LifetimesConfig,
    /// There is an `[auth]` section, so whatever has no rule is denied.
    pub ruled: bool,
    /// The tables that this station was told to serve; all, if empty.
    pub only: Vec<String>,
    /// The lists that `only` replaced, which still bind.
    earlier_only: Vec<Vec<String>>,
    pub read_only: bool,
    /// `admin` and `allow` of the root, and of the edges that add their own. Left out while there are none, so
    /// that an older edge refuses these rules only if it could not enforce them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    access: Vec<AccessPolicy>,
}

impl RuleSet {
    pub(super) fn new(
        tables: TablePolicies,
        lifetimes: LifetimesConfig,
        ruled: bool,
        access: &AccessPolicy,
    ) -> RuleSet {
        let access = Vec::from_iter((!access.is_empty()).then(|| access.clone()));
        RuleSet { tables, lifetimes, ruled, access, ..RuleSet::default() }
    }

    pub fn deny_all() -> RuleSet {
        RuleSet { ruled: true, ..RuleSet::default() }
    }

    /// Applies `--tables` and `--read-only`, which can take away but never give.
    pub fn narrow(mut self, only: &[String], read_only: bool) -> RuleSet {
        if !only.is_empty() {
            self.earlier_only.push(std::mem::replace(&mut self.only, only.to_vec()));
        }
        self.read_only |= read_only;
        self
    }

    pub fn has_access_rules(&self) -> bool {
        !self.access.is_empty()
    }

    /// Adds an edge's own `admin` and `allow` to those from upstream.
    pub fn narrow_access(mut self, own: &AccessPolicy) -> RuleSet {
        if !own.is_empty() && !self.access.contains(own) {
            let roots = self.access.is_empty().then(AccessPolicy::default);
            self.access.extend(roots.into_iter().chain([own.clone()]));
        }
        self
    }

    /// Whether every list names this table, which the catalog may lack.
    fn serves(&self, table: &str, catalog: &Catalog) -> bool {
        let names_it = |name: &String| match catalog.table(name) {
            Some(named) => *named.name == *table,
            None => name.eq_ignore_ascii_case(table),
        };
        self.earlier_only.iter().chain([&self.only]).all(|list| list.is_empty() || list.iter().any(names_it))
    }
}

/// A setting that does not fit the schema.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct RuleFault {
    place: String,
    cause: String,
}

/// How a station treats one table's rows, whoever asks.
#[derive(Clone, Debug)]
pub struct TablePolicy {
    pub lifetime: Settings,
    pub weight: f64,
    /// Columns, by their index in the table, with the share by which they may drift unannounced.
    pub quasi: Vec<(usize, f64)>,
    pub broadcast: bool,
    /// What callers other than admins see: the table itself if nothing is hidden.
    pub public_view: Arc<Table>,
}

/// A rule set fitted to one catalog.
#[derive(Debug)]
pub struct Rules {
    policies: Map<Arc<str>, TablePolicy>,
    pub access: AccessRules,
    admin: Authority,
    /// Its filters still name claims.
    user: Authority,
    anonymous: Arc<Authority>,
}

impl Rules {
    /// Whatever has a fault denies, so the rules are safe to use even if there are some.
    pub fn compile(set: &RuleSet, catalog: Arc<Catalog>) -> (Rules, Vec<RuleFault>) {
        let (access, mut faults) = AccessRules::fit(&set.access, &catalog);
        let (fitted, of_tables) = fit::tables(set, &catalog);
        faults.extend(of_tables);
        let (mut policies, mut admin, mut user) = (Map::default(), Vec::new(), Vec::new());
        for fitted in fitted {
            policies.insert(fitted.name, fitted.policy);
            admin.extend(fitted.admin);
            user.extend(fitted.user);
        }
        let authority = |grants: Vec<Grant>, ruled: bool| Authority {
            user: None,
            claims: None,
            view: view_of(&catalog, &grants, ruled),
            catalog: catalog.clone(),
            grants: grants.into_iter().map(|grant| (grant.table.name.clone(), grant)).collect(),
            ruled,
        };
        let user = authority(user, set.ruled);
        let anonymous = if set.ruled { authority(Vec::new(), true) } else { bind(&user, None) };
        (
            Rules { policies, access, admin: authority(admin, false), user, anonymous: Arc::new(anonymous) },
            faults,
        )
    }

    /// What the holder of these claims may do. With no token, that is nothing under `[auth]`.
    pub fn authority(&self, claims: Option<&Claims>, is_admin: bool) -> Arc<Authority> {
        match claims {
            None => self.anonymous.clone(),
            Some(_) => Arc::new(bind(if is_admin { &self.admin } else { &self.user }, claims)),
        }
    }

    /// The policy of the table with exactly this name.
    pub fn policy(&self, table: &str) -> Option<&TablePolicy> {
        self.policies.get(table)
    }
}

fn bind(template: &Authority, claims: Option<&Claims>) -> Authority {
    let none = Claims::new();
    let bound = |rule: &Filter| rule.bind_claims(claims.unwrap_or(&none));
    let grant = |grant: &Grant| {
        let [read, insert, update, delete] =
            [&grant.read, &grant.insert, &grant.update, &grant.delete].map(bound);
        Grant { table: grant.table.clone(), view: grant.view.clone(), read, insert, update, delete }
    };
    Authority {
        user: claims.and_then(subject),
        claims: claims.cloned(),
        catalog: template.catalog.clone(),
        view: template.view.clone(),
        grants: template.grants.iter().map(|(name, unbound)| (name.clone(), grant(unbound))).collect(),
        ruled: template.ruled,
    }
}

/// The catalog as these grants show it: the same `Arc` if they show all of it.
fn view_of(catalog: &Arc<Catalog>, grants: &[Grant], ruled: bool) -> Arc<Catalog> {
    let view = Catalog::from(CatalogSpec {
        tables: grants.iter().map(|grant| grant.view.clone()).collect(),
        skipped: if ruled { Vec::new() } else { catalog.skipped.clone() },
        ..CatalogSpec::clone(catalog)
    });
    if view == **catalog { catalog.clone() } else { Arc::new(view) }
}
