//! A filter or an order as sqlparser reads it, and errors that name what was found.

use sqlparser::dialect::SQLiteDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::MAX_TEXT_BYTES;
use crate::schema::{Code, Problem};

pub fn bad_filter(detail: impl Into<String>) -> Problem {
    Problem::new(Code::BadFilter, detail)
}

pub fn unsupported(construct: &str) -> Problem {
    bad_filter(format!(
        "{construct} is outside the filter language; use comparisons, IN, BETWEEN, IS NULL, LIKE, AND, OR, NOT \
         and column IN (SELECT column FROM table WHERE filter)"
    ))
}

pub struct Tokens(Parser<'static>);

impl Tokens {
    pub fn new(text: &str) -> Result<Tokens, Problem> {
        if text.len() > MAX_TEXT_BYTES {
            let detail =
                format!("a filter's text may have {MAX_TEXT_BYTES} bytes; pass long values as parameters");
            return Err(bad_filter(detail));
        }
        let tokens = Tokenizer::new(&SQLiteDialect {}, text).tokenize_with_location();
        let tokens = tokens.map_err(|error| bad_filter(format!("this is not valid SQL: {error}")))?;
        Ok(Tokens(Parser::new(&SQLiteDialect {}).with_tokens_with_locations(tokens)))
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        &self.0.peek_nth_token_ref(ahead).token
    }

    pub fn take(&mut self) -> TokenWithSpan {
        self.0.next_token()
    }

    pub fn skip(&mut self, token: &Token) -> bool {
        self.0.consume_token(token)
    }

    pub fn skip_keyword(&mut self, keyword: Keyword) -> bool {
        self.0.parse_keyword(keyword)
    }

    pub fn expect(&mut self, token: &Token, wanted: &str) -> Result<(), Problem> {
        if self.skip(token) { Ok(()) } else { Err(self.unexpected(wanted)) }
    }

    pub fn expect_keyword(&mut self, keyword: Keyword, wanted: &str) -> Result<(), Problem> {
        if self.skip_keyword(keyword) { Ok(()) } else { Err(self.unexpected(wanted)) }
    }

    /// A name, bare or quoted.
    pub fn name(&mut self, wanted: &str) -> Result<String, Problem> {
        let Token::Word(word) = self.peek(0) else { return Err(self.unexpected(wanted)) };
        let name = word.value.clone();
        self.take();
        Ok(name)
    }

    /// The error for the next token, which is not what the language allows there.
    pub fn unexpected(&self, wanted: &str) -> Problem {
        let TokenWithSpan { token, span } = self.0.peek_token_ref();
        match self.construct() {
            Some(construct) => unsupported(&construct),
            None if *token == Token::EOF => bad_filter(format!("the text ends too early; add {wanted}")),
            None => {
                let found: String = token.to_string().chars().take(40).collect();
                bad_filter(format!("expected {wanted}, but found {found:?}{}", span.start))
            }
        }
    }

    /// The piece of SQL that begins at the next token, if it is one that filters lack.
    pub fn construct(&self) -> Option<String> {
        use Keyword as K;
        let token = self.peek(0);
        Some(match token {
            Token::Word(word) => match word.keyword {
                K::GROUP | K::ORDER => format!("{:?} BY", word.keyword),
                K::INNER | K::LEFT | K::RIGHT | K::FULL | K::CROSS | K::NATURAL | K::JOIN => "JOIN".into(),
                K::SELECT => "a subquery anywhere but after IN".into(),
                K::CASE | K::CAST | K::EXISTS | K::COLLATE | K::GLOB | K::REGEXP | K::MATCH | K::ILIKE => {
                    format!("{:?}", word.keyword)
                }
                K::SIMILAR | K::NOTNULL | K::CURRENT_DATE | K::CURRENT_TIME | K::CURRENT_TIMESTAMP => {
                    format!("{:?}", word.keyword)
                }
                K::UNION | K::EXCEPT | K::INTERSECT | K::LIMIT | K::HAVING | K::WITH | K::VALUES => {
                    format!("{:?}", word.keyword)
                }
                K::AND | K::OR | K::NOT | K::IN => return None,
                _ if *self.peek(1) == Token::LParen => {
                    format!("the function {}()", word.value.escape_debug())
                }
                _ => return None,
            },
            Token::Plus | Token::Minus | Token::Mul | Token::Div | Token::Mod => {
                format!("arithmetic ({token})")
            }
            Token::Ampersand | Token::Pipe | Token::Tilde | Token::ShiftLeft | Token::ShiftRight => {
                format!("the operator {token}")
            }
            Token::StringConcat | Token::Arrow | Token::LongArrow => format!("the operator {token}"),
            Token::DoubleColon => "a cast (::)".into(),
            Token::SemiColon => "a second statement (;)".into(),
            _ => return None,
        })
    }
}
