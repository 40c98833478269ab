//! How a command ends when it does not succeed.

use std::fmt::Display;
use std::process::ExitCode;

use super::output;

pub type Result<T = ()> = std::result::Result<T, Failure>;

/// Any error converts into this with `?`. Its message must hold the cause and the remedy by itself.
#[derive(Debug)]
pub enum Failure {
    Failed(String),
    /// The whole text to show, as the argument parser renders it.
    Usage(String),
    Rejected(String),
    /// Nobody reads stdout any more, as after `| head`, which is no fault.
    OutputClosed,
}

impl Failure {
    pub fn new(message: impl Display) -> Failure {
        Failure::Failed(message.to_string())
    }

    pub fn usage(message: impl Display) -> Failure {
        Failure::Usage(format!("error: {message}"))
    }

    /// Says what went wrong, and gives the exit status.
    pub fn report(self) -> ExitCode {
        let (text, status) = match self {
            Failure::OutputClosed => return ExitCode::SUCCESS,
            Failure::Failed(message) => (format!("error: {}", output::printable(&message)), 1),
            Failure::Usage(text) => (text, 2),
            Failure::Rejected(message) => (format!("rejected: {}", output::printable(&message)), 3),
        };
        output::note(without_passwords(text.trim_end()));
        ExitCode::from(status)
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Failure {
        Failure::new(error)
    }
}

/// Blanks the password of any URL in the text: messages quote arguments, and end up in logs.
fn without_passwords(text: &str) -> String {
    let blank_word = |word: &str| {
        let mut word = word.to_owned();
        if let Some(user) = word.find("://").map(|scheme| scheme + 3)
            && let Some(host) = word.rfind('@').filter(|host| *host > user)
            && let Some(colon) = word[user..host].find(':')
        {
            word.replace_range(user + colon + 1..host, "***");
        }
        if let Some(start) = word.find("password=").map(|name| name + "password=".len()) {
            let end = word[start..].find(['&', ' ', '\n']).map_or(word.len(), |length| start + length);
            word.replace_range(start..end, "***");
        }
        word
    };
    text.split_inclusive([' ', '\n']).map(blank_word).collect()
}

#[cfg(test)]
mod tests {
    use super::without_passwords;

    #[test]
    fn passwords_are_blanked_and_nothing_else_is() {
        for (text, shown) in [
            ("at 'postgres://ann:p@s:s@db:5432/shop' now", "at 'postgres://ann:***@db:5432/shop' now"),
            (
                "postgres://db/shop?password=s3&sslmode=require",
                "postgres://db/shop?password=***&sslmode=require",
            ),
            ("host=db password=s3 user=ann", "host=db password=*** user=ann"),
            ("http://ann@db:7400 and a@b://c", "http://ann@db:7400 and a@b://c"),
        ] {
            assert_eq!(without_passwords(text), shown);
        }
    }
}
