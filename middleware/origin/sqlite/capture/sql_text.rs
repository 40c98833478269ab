//! Takes the expressions out of the origin's CREATE statements, exactly as they are spelled.
//!
//! SQLite has accepted the text already, so brackets and quotes are all that must be understood.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Word,
    QuotedName,
    Literal,
    /// One character of punctuation or of an operator.
    Sign,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    kind: Kind,
    text: &'a str,
    after_space: bool,
}

impl Token<'_> {
    fn is(&self, bare: &str) -> bool {
        self.text.eq_ignore_ascii_case(bare)
    }

    /// The name that this may be.
    fn name(&self) -> Option<String> {
        match self.kind {
            Kind::Word => Some(self.text.to_owned()),
            Kind::QuotedName => {
                let (quote, inner) = (&self.text[..1], self.text.get(1..self.text.len() - 1)?);
                Some(if quote == "[" { inner.to_owned() } else { inner.replace(&quote.repeat(2), quote) })
            }
            _ => None,
        }
    }

    pub fn names(&self, column: &str) -> bool {
        self.name().is_some_and(|name| name.eq_ignore_ascii_case(column))
    }
}

pub fn tokens(sql: &str) -> Vec<Token<'_>> {
    let (mut tokens, mut rest, mut after_space) = (Vec::new(), sql, false);
    while !rest.is_empty() {
        let (kind, length) = next_token(rest);
        let (text, later) = rest.split_at(length);
        tokens.extend(kind.map(|kind| Token { kind, text, after_space }));
        (rest, after_space) = (later, kind.is_none());
    }
    tokens
}

/// The kind and length of what `text` starts with. Spaces and comments have no kind.
fn next_token(text: &str) -> (Option<Kind>, usize) {
    let in_word = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '$' || !c.is_ascii();
    let through =
        |from: usize, end: &str| text[from..].find(end).map_or(text.len(), |at| from + at + end.len());
    let quoted = |quote: &str| {
        let mut end = through(1, quote);
        while text[end..].starts_with(quote) {
            end = through(end + 1, quote);
        }
        end
    };
    let run_of = |belongs: &dyn Fn(char) -> bool| text.find(|c| !belongs(c)).unwrap_or(text.len());
    match text.as_bytes() {
        [b'-', b'-', ..] => (None, through(2, "\n")),
        [b'/', b'*', ..] => (None, through(2, "*/")),
        [byte, ..] if byte.is_ascii_whitespace() => (None, 1),
        [b'\'', ..] => (Some(Kind::Literal), quoted("'")),
        [b'x' | b'X', b'\'', ..] => (Some(Kind::Literal), through(2, "'")),
        [b'"' | b'`', ..] => (Some(Kind::QuotedName), quoted(&text[..1])),
        [b'[', ..] => (Some(Kind::QuotedName), through(1, "]")),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            (Some(Kind::Literal), run_of(&|c| in_word(c) || c == '.'))
        }
        _ if text.starts_with(in_word) => (Some(Kind::Word), run_of(&in_word)),
        _ => (Some(Kind::Sign), 1),
    }
}

/// The items of the first list in brackets, and what follows it.
fn first_list<'t, 'a>(tokens: &'t [Token<'a>]) -> Option<(Vec<&'t [Token<'a>]>, &'t [Token<'a>])> {
    let mut start = tokens.iter().position(|token| token.is("("))? + 1;
    let (mut items, mut depth) = (Vec::new(), 0);
    for (at, token) in tokens.iter().enumerate().skip(start) {
        match token.text {
            "," | ")" if depth == 0 => {
                items.push(&tokens[std::mem::replace(&mut start, at + 1)..at]);
                if token.is(")") {
                    return Some((items, &tokens[start..]));
                }
            }
            "(" => depth += 1,
            ")" => depth -= 1,
            _ => {}
        }
    }
    None
}

/// The terms of a CREATE INDEX, without their directions, and its WHERE, which may be empty.
pub fn index_parts(create_index: &str) -> Option<(Vec<Vec<Token<'_>>>, Vec<Token<'_>>)> {
    let tokens = tokens(create_index);
    let (terms, rest) = first_list(&tokens)?;
    let terms = terms.into_iter().map(|term| match term {
        [expression @ .., last] if last.is("ASC") || last.is("DESC") => expression.to_vec(),
        _ => term.to_vec(),
    });
    Some((terms.collect(), rest.iter().skip(1).filter(|token| !token.is(";")).copied().collect()))
}

/// The expression of a CREATE TABLE's generated column.
pub fn generating_expression(create_table: &str, column: usize) -> Option<Vec<Token<'_>>> {
    let tokens = tokens(create_table);
    let definition = *first_list(&tokens)?.0.get(column)?;
    // The AS of a CAST is never followed by a bracket.
    let at = definition.windows(2).position(|pair| pair[0].is("AS") && pair[1].is("("))?;
    Some(first_list(&definition[at..])?.0.first()?.to_vec())
}

/// Whether these keywords stand in a row, outside any quotes and comments.
pub fn has_words(sql: &str, words: &[&str]) -> bool {
    tokens(sql).windows(words.len()).any(|run| run.iter().zip(words).all(|(token, word)| token.is(word)))
}

/// An expression over one table, fit to stand under any alias and for any writer's SQLite: without
/// qualifiers, and with strings in single quotes, since a writer may refuse double ones.
pub fn portable(expression: &[Token<'_>], is_column: impl Fn(&Token<'_>) -> bool) -> String {
    let mut sql = String::new();
    for (at, token) in expression.iter().enumerate() {
        let next_is = |sign| expression.get(at + 1).is_some_and(|next| next.is(sign));
        let follows = |word| at > 0 && expression[at - 1].is(word);
        if token.after_space || follows(".") {
            sql.push(' ');
        }
        let is_name = is_column(token) || next_is("(") || follows("COLLATE") || follows("AS");
        match token.name() {
            _ if token.is(".") || next_is(".") => {}
            Some(text) if token.text.starts_with('"') && !is_name => sql += &literal(&text),
            _ => sql += token.text,
        }
    }
    sql
}

/// A column's DEFAULT as an expression, and whether that is a constant.
pub fn default_expression(declared: &str) -> (String, bool) {
    let tokens = tokens(declared);
    let is_value = |token: &Token<'_>| ["NULL", "TRUE", "FALSE"].iter().any(|word| token.is(word));
    let is_clock = |token: &Token<'_>| {
        ["TIME", "DATE", "TIMESTAMP"].iter().any(|unit| token.is(&format!("CURRENT_{unit}")))
    };
    match (&tokens[..], tokens.first().and_then(Token::name)) {
        // SQLite takes a lone name for a string.
        ([only], Some(name)) if !is_value(only) && !is_clock(only) => (literal(&name), true),
        _ => {
            let constant = tokens.iter().all(|token| token.name().is_none() || is_value(token));
            (portable(&tokens, |_| false), constant)
        }
    }
}

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelled(expression: &[Token<'_>]) -> String {
        portable(expression, |token| token.names("a") || token.names("b)")).trim().to_owned()
    }

    #[test]
    fn expressions_come_out_whole_whatever_their_quotes_and_comments_hold() {
        let sql = "CREATE UNIQUE INDEX \"i(\" ON [t,] (substr(a, 1.5e+3, ',)''') DESC, /* ( */ \"b)\"||x'28') \
                   WHERE t.a<>\"it's\" -- )";
        let (terms, condition) = index_parts(sql).unwrap();
        let terms: Vec<String> = terms.iter().map(|term| spelled(term)).collect();
        assert_eq!(terms, ["substr(a, 1.5e+3, ',)''')", "\"b)\"||x'28'"]);
        assert_eq!(spelled(&condition), "a<>'it''s'");

        let sql = "CREATE TABLE t (a DECIMAL(1, 2), g CHECK (CAST(g AS TEXT) <> '') AS (max(a, 1)) STORED)";
        assert_eq!(spelled(&generating_expression(sql, 1).unwrap()), "max(a, 1)");
        assert!(generating_expression(sql, 0).is_none());
    }

    #[test]
    fn defaults_are_told_from_constants() {
        assert_eq!(default_expression("\"new\""), ("'new'".into(), true));
        assert_eq!(default_expression("-1.5"), ("-1.5".into(), true));
        assert!(default_expression("true").1);
        assert!(!default_expression("current_timestamp").1);
        assert!(!default_expression("datetime('now')").1);
    }
}
