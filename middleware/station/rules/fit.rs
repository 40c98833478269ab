//! Fits each `[tables.NAME]` section to its table. What does not fit is reported, and denies.

use std::sync::Arc;

use super::{RuleFault, RuleSet, TablePolicy};
use crate::origin::authority::Grant;
use crate::schema::affinity::Affinity;
use crate::schema::filter::Filter;
use crate::schema::message::Claims;
use crate::schema::{Catalog, Map, Table};
use crate::station::config::{RuleText, TableSection, Weight};

const DEFAULT_WEIGHT: f64 = 1.0;

pub struct Fitted {
    pub name: Arc<str>,
    pub policy: TablePolicy,
    pub admin: Option<Grant>,
    pub user: Option<Grant>,
}

/// One for each of the catalog's tables.
pub fn tables(set: &RuleSet, catalog: &Catalog) -> (Vec<Fitted>, Vec<RuleFault>) {
    let mut faults = Vec::new();
    let missing =
        |name: &str| match catalog.skipped.iter().find(|skipped| skipped.name.eq_ignore_ascii_case(name)) {
            Some(skipped) => format!("{name:?} is not served: {}", skipped.reason),
            None => format!("the origin serves no table {name:?}; correct the name, or remove it"),
        };
    for name in set.only.iter().filter(|name| catalog.table(name).is_none()) {
        faults.push(RuleFault { place: "--tables".into(), cause: missing(name) });
    }
    let mut sections: Map<&str, Vec<(&str, &TableSection)>> = Map::default();
    for (name, section) in &set.tables.sections {
        match catalog.table(name) {
            Some(table) => sections.entry(&table.name).or_default().push((name, section)),
            None if set.serves(name, catalog) => {
                faults.push(RuleFault { place: set.tables.place(name, ""), cause: missing(name) });
            }
            None => {}
        }
    }
    let unwritten = TableSection::default();
    let fit = |table: &Arc<Table>| {
        let served = set.serves(&table.name, catalog);
        let written = sections.get(&*table.name).filter(|_| served).map_or(&[][..], Vec::as_slice);
        let (name, section) = written.first().copied().unwrap_or((&table.name, &unwritten));
        let mut fitter = Fitter { set, catalog, table, name, section, faults: &mut faults };
        if let Some((other, _)) = written.get(1) {
            fitter.fault(
                "",
                format!("[tables.{}] is about the same table; merge the two", other.escape_debug()),
            );
        }
        fitter.fit(served, written.len() > 1)
    };
    (catalog.tables.iter().map(fit).collect(), faults)
}

struct Fitter<'a> {
    set: &'a RuleSet,
    catalog: &'a Catalog,
    table: &'a Arc<Table>,
    /// As the section spells it.
    name: &'a str,
    section: &'a TableSection,
    faults: &'a mut Vec<RuleFault>,
}

impl Fitter<'_> {
    fn fault(&mut self, key: &str, cause: String) {
        self.faults.push(RuleFault { place: self.set.tables.place(self.name, key), cause });
    }

    fn fit(&mut self, served: bool, ambiguous: bool) -> Fitted {
        let (set, table, section) = (self.set, self.table, self.section);
        let user = self.user_grant().filter(|_| served && !ambiguous);
        let admin = served.then(|| {
            let [insert, update, delete] = std::array::from_fn(|_| Filter::constant(!set.read_only));
            Grant {
                table: table.clone(),
                view: table.clone(),
                read: Filter::constant(true),
                insert,
                update,
                delete,
            }
        });
        let mut lifetime = set.lifetimes.settings(section.lifetime);
        lifetime.tolerance = section.tolerance.map_or(lifetime.tolerance, |share| share.0);
        let policy = TablePolicy {
            lifetime,
            weight: self.weight(),
            quasi: self.quasi(),
            broadcast: user.is_some() && section.broadcast.unwrap_or(!set.ruled),
            public_view: user
                .as_ref()
                .filter(|grant| grant.hides_columns())
                .map_or(table, |grant| &grant.view)
                .clone(),
        };
        Fitted { name: table.name.clone(), policy, admin, user }
    }

    fn user_grant(&mut self) -> Option<Grant> {
        let (section, unwritten) = (self.section, Filter::constant(!self.set.ruled));
        let read = self.rule("read", &section.read, &unwritten);
        let write = self.rule("write", &section.write, &unwritten);
        let readonly = self.columns("readonly", &section.readonly);
        // A read-only column that is missing may live on under another name.
        let writable = Filter::constant(!self.set.read_only && readonly.is_some());
        let [insert, update, delete] =
            [("insert", &section.insert), ("update", &section.update), ("delete", &section.delete)]
                .map(|(key, text)| writable.clone().and(self.rule(key, text, &write)));
        // So may a hidden one.
        let hidden = self.columns("hide", &section.hide)?;
        let view = match self.table.restricted(&hidden, &readonly.unwrap_or_default()) {
            Ok(view) if view == **self.table => self.table.clone(),
            Ok(view) => Arc::new(view),
            Err(cause) => {
                self.fault("hide", format!("{cause}; hide less"));
                return None;
            }
        };
        // A table whose rule broke stays in view, so that replicas keep it and their queued writes to it.
        let rules = [&section.read, &section.write, &section.insert, &section.update, &section.delete];
        let opened =
            !self.set.ruled || rules.into_iter().flatten().any(|rule| *rule != RuleText::Constant(false));
        opened.then(|| Grant { table: self.table.clone(), view, read, insert, update, delete })
    }

    fn rule(&mut self, key: &str, text: &Option<RuleText>, unwritten: &Filter) -> Filter {
        let parsed = match text {
            None => return unwritten.clone(),
            Some(RuleText::Constant(value)) => return Filter::constant(*value),
            Some(RuleText::Filter(text)) => Filter::parse_rule(text, self.table, self.catalog),
        };
        let cause = match parsed {
            Ok(rule) if self.set.ruled || rule.bind_claims(&Claims::new()) == rule => return rule,
            Ok(_) => {
                "the rule names a claim, but without [auth] there are no tokens; add that section".into()
            }
            Err(problem) => problem.detail,
        };
        self.fault(key, cause);
        Filter::constant(false)
    }

    fn column(&mut self, key: &str, name: &str) -> Option<usize> {
        self.table.require_column(name).map_err(|problem| self.fault(key, problem.detail)).ok()
    }

    /// The columns' exact names, unless one is missing.
    fn columns(&mut self, key: &str, names: &[String]) -> Option<Vec<String>> {
        names
            .iter()
            .map(|name| self.column(key, name).map(|index| self.table.columns[index].name.clone()))
            .collect()
    }

    /// A row weighs as much as the heaviest of its listed columns.
    fn weight(&mut self) -> f64 {
        if let Some(Weight::Columns(weights)) = &self.section.weight {
            for name in weights.keys() {
                self.column("weight", name);
            }
        }
        self.section.weight.iter().flat_map(Weight::numbers).reduce(f64::max).unwrap_or(DEFAULT_WEIGHT)
    }

    fn quasi(&mut self) -> Vec<(usize, f64)> {
        let mut quasi = Vec::new();
        for (name, share) in &self.section.quasi {
            match self.column("quasi", name) {
                Some(index) if self.table.columns[index].affinity == Affinity::Text => {
                    self.fault(
                        "quasi",
                        format!("column {name:?} travels as text; name only integers and reals"),
                    );
                }
                index => quasi.extend(index.map(|index| (index, share.0))),
            }
        }
        quasi
    }
}
