//! The grammar of filters.
//!
//! It drives sqlparser token by token. Asking it for a whole expression would build a tree as deep as the
//! longest chain of operators, which a client could make deep enough to overflow the stack.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::like::Pattern;
use super::tokens::{bad_filter, unsupported};
use super::{
    Comparator, Field, Filter, MAX_DEPTH, MAX_SUBQUERIES, MAX_SUBQUERY_DEPTH, MAX_VALUE_BYTES, MAX_VALUES,
    Term, Tokens,
};
use crate::schema::affinity::parse_number;
use crate::schema::{Catalog, Dialect, Problem, Table, Value};

impl Filter {
    /// Parses a client's filter, whose parameters are `?`, `?N` or `$N`.
    pub fn parse(text: &str, params: &[Value], table: &Table, catalog: &Catalog) -> Result<Filter, Problem> {
        Grammar::parse(text, Some(params), Some(table), catalog)
    }

    /// Parses a rule, which names claims as `:claim`. It is of use only after [`Filter::bind_claims`].
    pub fn parse_rule(text: &str, table: &Table, catalog: &Catalog) -> Result<Filter, Problem> {
        Grammar::parse(text, None, Some(table), catalog)
    }

    /// Parses a rule about a token alone, in which only subqueries have columns.
    #[cfg(feature = "station")]
    pub fn parse_token_rule(text: &str, catalog: &Catalog) -> Result<Filter, Problem> {
        Grammar::parse(text, None, None, catalog)
    }
}

/// Where in the filter the parser stands.
#[derive(Clone, Copy)]
struct Scope<'a> {
    /// None at the top of a rule about a token.
    table: Option<&'a Table>,
    alias: Option<&'a str>,
    depth: usize,
    subquery_depth: usize,
    /// An odd number of NOTs applies.
    negated: bool,
}

impl Scope<'_> {
    fn deeper(self) -> Result<Self, Problem> {
        within(self.depth + 1, MAX_DEPTH, "levels of nesting")?;
        Ok(Scope { depth: self.depth + 1, ..self })
    }

    fn field(&self, qualifier: Option<&str>, name: &str) -> Result<Field, Problem> {
        let table = self.table.ok_or_else(|| {
            bad_filter(format!(
                "{name:?} is not a claim, and only a subquery has columns here; write a claim as :name, and text in single quotes"
            ))
        })?;
        match qualifier {
            Some(other) if !other.eq_ignore_ascii_case(self.alias.unwrap_or(&table.name)) => Err(
                unsupported(&format!("a column of another table, {other:?}, as in a correlated subquery,")),
            ),
            _ => Field::named(table, name),
        }
    }
}

fn within(count: usize, limit: usize, what: &str) -> Result<(), Problem> {
    if count > limit {
        return Err(bad_filter(format!(
            "a filter may have {limit} {what}; simplify it, or split it in several"
        )));
    }
    Ok(())
}

struct Grammar<'a> {
    tokens: Tokens,
    catalog: &'a Catalog,
    /// None in a rule.
    params: Option<&'a [Value]>,
    highest_param: usize,
    values: usize,
    value_bytes: usize,
    subqueries: usize,
}

impl<'a> Grammar<'a> {
    fn parse(
        text: &str,
        params: Option<&'a [Value]>,
        table: Option<&Table>,
        catalog: &'a Catalog,
    ) -> Result<Filter, Problem> {
        let tokens = Tokens::new(text)?;
        let mut grammar =
            Grammar { tokens, catalog, params, highest_param: 0, values: 0, value_bytes: 0, subqueries: 0 };
        let filter =
            grammar.disjunction(Scope { table, alias: None, depth: 0, subquery_depth: 0, negated: false })?;
        grammar.tokens.expect(&Token::EOF, "AND, OR or the end of the filter")?;
        let (used, given) = (grammar.highest_param, params.unwrap_or_default().len());
        if used < given {
            return Err(bad_filter(format!(
                "the filter takes {used} parameters, but got {given}; give one for each"
            )));
        }
        Ok(filter)
    }

    fn disjunction(&mut self, scope: Scope<'_>) -> Result<Filter, Problem> {
        let mut alternatives = Vec::new();
        loop {
            let mut parts = vec![self.factor(scope)?];
            while self.tokens.skip_keyword(Keyword::AND) {
                parts.push(self.factor(scope)?);
            }
            alternatives.push(Filter::join(!scope.negated, parts));
            if !self.tokens.skip_keyword(Keyword::OR) {
                return Ok(Filter::join(scope.negated, alternatives));
            }
        }
    }

    fn factor(&mut self, scope: Scope<'_>) -> Result<Filter, Problem> {
        if self.tokens.skip_keyword(Keyword::NOT) {
            return self.factor(Scope { negated: !scope.negated, ..scope.deeper()? });
        }
        if self.tokens.skip(&Token::LParen) {
            let filter = self.disjunction(scope.deeper()?)?;
            self.tokens.expect(&Token::RParen, "AND, OR or a closing parenthesis")?;
            return Ok(filter);
        }
        self.condition(scope)
    }

    fn condition(&mut self, scope: Scope<'_>) -> Result<Filter, Problem> {
        let term = self.term(scope)?;
        if let Some(comparator) = self.comparator() {
            return compare(term, comparator.negated_if(scope.negated), self.term(scope)?);
        }
        if self.tokens.skip_keyword(Keyword::IS) {
            let negated = scope.negated != self.tokens.skip_keyword(Keyword::NOT);
            if !self.tokens.skip_keyword(Keyword::NULL) {
                let operand: String = self.tokens.peek(0).to_string().chars().take(40).collect();
                return Err(unsupported(&format!("IS {}", operand.escape_debug())));
            }
            return Ok(Filter::null(term, negated));
        }
        let said_not = self.tokens.skip_keyword(Keyword::NOT);
        let negated = scope.negated != said_not;
        if self.tokens.skip_keyword(Keyword::IN) {
            self.membership(term, negated, scope)
        } else if self.tokens.skip_keyword(Keyword::BETWEEN) {
            self.between(term, negated, scope)
        } else if self.tokens.skip_keyword(Keyword::LIKE) {
            self.like(term, negated, scope)
        } else {
            match (term, self.tokens.peek(0)) {
                (_, Token::Comma) => Err(unsupported("a row value")),
                (Term::Value(Value::Null), _) if !said_not => Ok(Filter::constant(false)),
                (Term::Value(Value::Integer(truth)), _) if !said_not => {
                    Ok(Filter::constant((truth != 0) != negated))
                }
                _ => {
                    Err(self.tokens.unexpected("a comparison (such as = TRUE), IN, BETWEEN, IS NULL or LIKE"))
                }
            }
        }
    }

    fn comparator(&mut self) -> Option<Comparator> {
        let comparator = match self.tokens.peek(0) {
            Token::Eq | Token::DoubleEq => Comparator::Equal,
            Token::Neq => Comparator::Unequal,
            Token::Lt => Comparator::Less,
            Token::LtEq => Comparator::AtMost,
            Token::Gt => Comparator::Greater,
            Token::GtEq => Comparator::AtLeast,
            _ => return None,
        };
        self.tokens.take();
        Some(comparator)
    }

    fn between(&mut self, term: Term, negated: bool, scope: Scope<'_>) -> Result<Filter, Problem> {
        if let Term::Value(value) = &term {
            self.count(value)?;
        }
        let low = compare(term.clone(), Comparator::AtLeast.negated_if(negated), self.term(scope)?)?;
        self.tokens.expect_keyword(Keyword::AND, "the AND of BETWEEN")?;
        let high = compare(term, Comparator::AtMost.negated_if(negated), self.term(scope)?)?;
        Ok(Filter::join(!negated, [low, high]))
    }

    fn like(&mut self, term: Term, negated: bool, scope: Scope<'_>) -> Result<Filter, Problem> {
        let source = self.term(scope)?;
        let mut escape = (self.catalog.dialect == Dialect::Postgres).then_some('\\');
        if self.tokens.skip_keyword(Keyword::ESCAPE) {
            let single = match self.term(scope)? {
                Term::Value(Value::Text(text)) => text.parse().ok().filter(|character| *character != '\0'),
                _ => None,
            };
            escape = Some(single.ok_or_else(|| bad_filter("ESCAPE takes a single character, such as '!'"))?);
        }
        Ok(Filter::like(
            term,
            Pattern::new(source, escape, self.catalog.dialect).map_err(bad_filter)?,
            negated,
        ))
    }

    fn membership(&mut self, term: Term, negated: bool, scope: Scope<'_>) -> Result<Filter, Problem> {
        self.tokens.expect(&Token::LParen, "a list or a subquery in parentheses")?;
        if self.tokens.skip_keyword(Keyword::SELECT) {
            return self.subquery(term, negated, scope.deeper()?);
        }
        let (mut values, mut claims) = (Vec::new(), Vec::new());
        let mut more = *self.tokens.peek(0) != Token::RParen;
        while more {
            match self.term(scope)? {
                Term::Value(value) => values.push(value),
                Term::Claim(path) => claims.push(path),
                Term::Field(_) => return Err(unsupported("a column inside an IN list")),
            }
            more = self.tokens.skip(&Token::Comma);
        }
        self.tokens.expect(&Token::RParen, "a comma or a closing parenthesis")?;
        Ok(Filter::list(term, values, claims, negated))
    }

    fn subquery(&mut self, term: Term, negated: bool, outer: Scope<'_>) -> Result<Filter, Problem> {
        self.subqueries += 1;
        within(self.subqueries, MAX_SUBQUERIES, "subqueries")?;
        let subquery_depth = outer.subquery_depth + 1;
        within(subquery_depth, MAX_SUBQUERY_DEPTH, "subqueries inside one another")?;
        // Membership is the same with and without duplicates.
        self.tokens.skip_keyword(Keyword::DISTINCT);
        if *self.tokens.peek(0) == Token::Mul {
            return Err(unsupported("SELECT *"));
        }
        let (qualifier, column) = self.column_name()?;
        self.tokens.expect_keyword(Keyword::FROM, "FROM after the subquery's one column")?;
        let (table, alias) = self.source()?;
        let scope = Scope {
            table: Some(table),
            alias: alias.as_deref(),
            depth: outer.depth,
            subquery_depth,
            negated: false,
        };
        let inner = scope.field(qualifier.as_deref(), &column)?;
        let filter = if self.tokens.skip_keyword(Keyword::WHERE) {
            self.disjunction(scope)?
        } else {
            Filter::constant(true)
        };
        self.tokens.expect(&Token::RParen, "the subquery's closing parenthesis")?;
        Ok(Filter::select(term, table.name.clone(), inner, filter, negated))
    }

    /// A subquery's table and its alias.
    fn source(&mut self) -> Result<(&'a Table, Option<String>), Problem> {
        let mut name = self.tokens.name("a table")?;
        if self.tokens.skip(&Token::Period) {
            name = format!("{name}.{}", self.tokens.name("a table")?);
        }
        let table = self.catalog.require_table(&name)?;
        let aliased = self.tokens.skip_keyword(Keyword::AS)
            || matches!(self.tokens.peek(0), Token::Word(word) if word.keyword != Keyword::WHERE)
                && self.tokens.construct().is_none();
        let alias = aliased.then(|| self.tokens.name("an alias")).transpose()?;
        if *self.tokens.peek(0) == Token::Comma {
            return Err(unsupported("a JOIN of several tables"));
        }
        Ok((table, alias))
    }

    /// A column's qualifier and name.
    fn column_name(&mut self) -> Result<(Option<String>, String), Problem> {
        if *self.tokens.peek(1) == Token::LParen {
            return Err(self.tokens.unexpected("a column"));
        }
        let first = self.tokens.name("a column or a value")?;
        if self.tokens.skip(&Token::Period) {
            Ok((Some(first), self.tokens.name("a column")?))
        } else {
            Ok((None, first))
        }
    }

    fn term(&mut self, scope: Scope<'_>) -> Result<Term, Problem> {
        if let Some(value) = self.value()? {
            self.count(&value)?;
            return Ok(Term::Value(value));
        }
        if self.tokens.skip(&Token::Colon) {
            return self.claim();
        }
        if self.tokens.skip(&Token::LParen) {
            return Err(unsupported(&self.tokens.construct().unwrap_or("a value in parentheses".into())));
        }
        // A word such as `order` is a column if the table has one, and SQL's keyword otherwise.
        let construct = self.tokens.construct();
        let (qualifier, name) = self.column_name()?;
        let field = scope.field(qualifier.as_deref(), &name);
        let field =
            field.map_err(|problem| construct.map_or(problem, |construct| unsupported(&construct)))?;
        if !self.tokens.skip_keyword(Keyword::COLLATE) {
            return Ok(Term::Field(field));
        }
        // Only a key that overrides its column's collation needs this, to find its rows.
        let collation = self.tokens.name("a collation")?;
        let overriding = |key: &Field| {
            key.collated && key.name == field.name && key.collation.name().eq_ignore_ascii_case(&collation)
        };
        scope
            .table
            .into_iter()
            .flat_map(Field::key)
            .find(overriding)
            .map(Term::Field)
            .ok_or_else(|| unsupported("COLLATE"))
    }

    fn claim(&mut self) -> Result<Term, Problem> {
        if self.params.is_some() {
            return Err(bad_filter(
                "a named parameter (:name) is a claim, which only rules have; use ? or ?1",
            ));
        }
        let mut path = vec![self.tokens.name("a claim's name")?];
        while self.tokens.skip(&Token::Period) {
            path.push(self.tokens.name("a name inside the claim")?);
        }
        Ok(Term::Claim(path))
    }

    fn count(&mut self, value: &Value) -> Result<(), Problem> {
        self.values += 1;
        self.value_bytes += value.bytes();
        within(self.values, MAX_VALUES, "values")?;
        within(self.value_bytes, MAX_VALUE_BYTES, "bytes of values")
    }

    /// A literal or a parameter, if one comes next.
    fn value(&mut self) -> Result<Option<Value>, Problem> {
        let is_exact = self.catalog.dialect == Dialect::Postgres;
        let number = |text: &str| {
            let plain = text.replace('_', "");
            match parse_number(&plain) {
                // As text, it reaches a `numeric` with all its digits.
                Some(Value::Real(_)) if is_exact && significant_digits(&plain) > f64::DIGITS as usize => {
                    Ok(plain.into())
                }
                number => number.ok_or_else(|| bad_filter(format!("{text:?} is not a number; correct it"))),
            }
        };
        let value = match (self.tokens.peek(0).clone(), self.tokens.peek(1).clone()) {
            (sign @ (Token::Minus | Token::Plus), Token::Number(digits, false)) => {
                self.tokens.take();
                number(&format!("{sign}{digits}"))?
            }
            (Token::Number(digits, false), _) => number(&digits)?,
            (Token::SingleQuotedString(text), _) => Value::Text(text),
            (Token::HexStringLiteral(digits), _) => return self.blob(&digits).map(Some),
            (Token::Placeholder(name), _) => self.parameter(&name)?,
            (Token::Word(word), _) if word.keyword == Keyword::NULL => Value::Null,
            (Token::Word(word), _) if word.keyword == Keyword::TRUE => true.into(),
            (Token::Word(word), _) if word.keyword == Keyword::FALSE => false.into(),
            _ => return Ok(None),
        };
        self.tokens.take();
        Ok(Some(value))
    }

    fn blob(&mut self, digits: &str) -> Result<Value, Problem> {
        // sqlparser gives `0x1F` and `x'1F'` the same token; only their widths differ.
        let span = self.tokens.take().span;
        let digit = |character: char| character.to_digit(16).map(|digit| digit as u8);
        match digits.chars().map(digit).collect::<Option<Vec<u8>>>() {
            Some(_) if span.end.column != span.start.column + digits.len() as u64 + 3 => {
                Err(unsupported("a hexadecimal integer"))
            }
            Some(digits) if digits.len() % 2 == 0 => {
                Ok(Value::Blob(digits.chunks(2).map(|pair| pair[0] * 16 + pair[1]).collect()))
            }
            _ => Err(bad_filter("a blob needs two hexadecimal digits for each byte, as in x'00ff'")),
        }
    }

    fn parameter(&mut self, name: &str) -> Result<Value, Problem> {
        let params =
            self.params.ok_or_else(|| bad_filter("a rule has no parameters; name a claim, as in :sub"))?;
        let number = match name {
            "?" => Some(self.highest_param + 1),
            _ => name.get(1..).and_then(|digits| digits.parse().ok()).filter(|number| *number > 0),
        };
        let number =
            number.ok_or_else(|| bad_filter(format!("{name:?} is not a parameter; use ?, ?1 or $1")))?;
        self.highest_param = self.highest_param.max(number);
        params.get(number - 1).cloned().ok_or_else(|| {
            bad_filter(format!(
                "the filter uses parameter {number}, but got {}; give one for each",
                params.len()
            ))
        })
    }
}

fn significant_digits(number: &str) -> usize {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(['.', '-', '+'], "").trim_matches('0').len()
}

fn compare(left: Term, comparator: Comparator, right: Term) -> Result<Filter, Problem> {
    if left.field().is_some() && right.field().is_some_and(|field| field.collated) {
        return Err(unsupported("COLLATE"));
    }
    Ok(Filter::compare(left, comparator, right))
}
