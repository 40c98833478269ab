//! Judges a written row by a rule whose subqueries see the tables as they were before the write.
//!
//! A cursor keeps the view that it had when it was declared, and runs only when it is fetched. So it is declared
//! before the write, and takes the row's values afterwards, from settings of the transaction.

use super::layout::{Layout, Served};
use super::sql;
use crate::schema::filter::Filter;
use crate::schema::{Problem, quote};

pub struct FrozenRule {
    /// The names of the row's columns that the rule needs, quoted.
    columns: Vec<String>,
}

pub const CLOSE: &str = "CLOSE frozen_rule;";

impl FrozenRule {
    /// Also gives the statements that are to come before the write.
    pub fn new(layout: &Layout, served: &Served, rule: &Filter) -> Result<(FrozenRule, String), Problem> {
        let (condition, needed) = sql::aliased_filter(layout, &served.table, rule)?;
        let (mut resets, mut columns, mut values) = (String::new(), Vec::new(), Vec::new());
        for (at, index) in needed.into_iter().enumerate() {
            resets += &format!("SET LOCAL hotcell.written_{at} = '';");
            columns.push(quote(&served.table.columns[index].name));
            let text = format!("substr(nullif(current_setting('hotcell.written_{at}'), ''), 2)");
            values.push(format!("{text}::{}", served.columns[index].base_name));
        }
        // The empty half lends the values their columns' collations. OFFSET keeps them from being read early.
        let declaration = format!(
            "{resets} DECLARE frozen_rule NO SCROLL CURSOR FOR \
             SELECT FROM (SELECT {} FROM {} WHERE false UNION ALL SELECT {} OFFSET 0) AS {} WHERE {condition};",
            columns.join(", "),
            served.source,
            values.join(", "),
            quote(&served.table.name),
        );
        Ok((FrozenRule { columns }, declaration))
    }

    /// Statements whose last gives a row if the one that `key_is` picks matches. [`CLOSE`] is to follow.
    pub fn test(&self, served: &Served, key_is: &str) -> String {
        // The letter tells an empty text from NULL, and format() spells a value as its type reads it.
        let passed = self.columns.iter().enumerate().map(|(at, name)| {
            let text = format!("CASE WHEN num_nulls({name}) = 0 THEN format('v%s', {name}) ELSE '' END");
            format!("set_config('hotcell.written_{at}', {text}, true) IS NULL")
        });
        let passed = passed.collect::<Vec<_>>().join(", ");
        format!("SELECT {passed} FROM {} WHERE {key_is}; FETCH 1 FROM frozen_rule;", served.source)
    }
}
