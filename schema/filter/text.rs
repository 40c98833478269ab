//! Writes a filter back in its own language.

use super::node::{ClaimPath, Node};
use super::{Filter, Sql, Term};
use crate::schema::{Value, quote};

impl Filter {
    /// Text and parameters that parse to an equal filter.
    pub fn to_text(&self) -> (String, Vec<Value>) {
        let mut out = Sql::default();
        write_filter(self, &mut out);
        (out.text, out.params)
    }
}

pub(super) fn not(negated: bool) -> &'static str {
    if negated { " NOT" } else { "" }
}

fn write_filter(filter: &Filter, out: &mut Sql) {
    match &*filter.node {
        Node::Constant(value) => out.text += if *value { "TRUE" } else { "FALSE" },
        Node::All(parts) => write_joined(parts, " AND ", out),
        Node::Any(parts) => write_joined(parts, " OR ", out),
        Node::Compare { left, comparator, right } => {
            let (left, right) = (term_text(left, out), term_text(right, out));
            out.text += &format!("{left} {} {right}", comparator.symbol());
        }
        Node::Null { term, negated } => {
            let term = term_text(term, out);
            out.text += &format!("{term} IS{} NULL", not(*negated));
        }
        Node::List { term, values, claims, negated, .. } => {
            let term = term_text(term, out);
            out.params.extend_from_slice(values);
            let items: Vec<String> =
                values.iter().map(|_| "?".into()).chain(claims.iter().map(claim_text)).collect();
            out.text += &format!("{term}{} IN ({})", not(*negated), items.join(","));
        }
        Node::Like { term, pattern, negated } => {
            let (term, source) = (term_text(term, out), term_text(&pattern.source, out));
            out.text += &format!("{term}{} LIKE {source}", not(*negated));
            if let Some(escape) = pattern.escape {
                out.text += " ESCAPE ?";
                out.params.push(escape.to_string().into());
            }
        }
        Node::Select { term, subquery, negated, .. } => {
            let (term, column, table) =
                (term_text(term, out), quote(&subquery.column), quote(&subquery.table));
            out.text += &format!("{term}{} IN (SELECT {column} FROM {table}", not(*negated));
            if subquery.filter.as_constant() != Some(true) {
                out.text += " WHERE ";
                write_filter(&subquery.filter, out);
            }
            out.text += ")";
        }
    }
}

/// Only an OR inside an AND gets parentheses, since each pair counts as a level of nesting.
fn write_joined(parts: &[Filter], joint: &str, out: &mut Sql) {
    for (index, part) in parts.iter().enumerate() {
        let (open, close) = if matches!(*part.node, Node::Any(_)) { ("(", ")") } else { ("", "") };
        out.text.extend([if index == 0 { "" } else { joint }, open]);
        write_filter(part, out);
        out.text += close;
    }
}

fn term_text(term: &Term, out: &mut Sql) -> String {
    match term {
        Term::Field(field) if field.collated => {
            format!("{} COLLATE {}", quote(&field.name), field.collation.name())
        }
        Term::Field(field) => quote(&field.name),
        Term::Value(value) => {
            out.params.push(value.clone());
            "?".into()
        }
        Term::Claim(path) => claim_text(path),
    }
}

fn claim_text(path: &ClaimPath) -> String {
    format!(":{}", path.iter().map(|name| quote(name)).collect::<Vec<_>>().join("."))
}
