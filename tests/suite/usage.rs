//! What holds for the command line as a whole.

use crate::support::hotcell;

#[tokio::test]
async fn wrong_usage_exits_with_2_and_shows_no_password() {
    let output = hotcell(["completions", "bash", "postgres://ann:hunter2@db/shop"]).run().await.exited(2);
    assert!(output.stderr.contains("ann:***@db") && output.stdout.is_empty(), "{output:?}");
    hotcell([""; 0]).run().await.exited(2);
}

#[tokio::test]
async fn a_closed_stdout_is_no_fault() {
    for arguments in [["completions", "bash"], ["completions", "--help"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(hotcell(arguments).stdout(writer).run().await.exited(0).stderr, "");
    }
}

#[tokio::test]
async fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(hotcell(["completions", shell]).run().await.exited(0).stdout.contains("log-format"));
    }
}
