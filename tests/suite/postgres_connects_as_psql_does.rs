//! libpq's parameters, variables and files are honoured or refused by name. `psql` says what is right.

use std::path::Path;
use std::process::Command;

use crate::support::{Cluster, Launch};

/// From "Creating Certificates" in PostgreSQL's manual: a self-signed one, one from a root, and one by way of an
/// intermediate. Then what should not pass. The configuration is OpenSSL's default, as far as these use it.
const CERTIFICATES: &str = r#"
    printf '[req]\ndistinguished_name=dn\nx509_extensions=v3_ca\n[dn]\n[v3_ca]\nbasicConstraints=critical,CA:true\n' >ssl.cnf
    printf '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n' >>ssl.cnf
    printf '[elsewhere]\nsubjectAltName=DNS:example.com\n[client]\nextendedKeyUsage=clientAuth\n' >>ssl.cnf
    printf '[fenced]\nbasicConstraints=CA:true\nnameConstraints=permitted;DNS:example.com\n' >>ssl.cnf
    export OPENSSL_CONF=$PWD/ssl.cnf
    openssl req -new -x509 -days 365 -nodes -text -out self.crt -keyout self.key -subj /CN=localhost
    request() { cp "${3:-self}.key" $1.key; openssl req -new -text -key $1.key -out $1.csr -subj /CN=$2; }
    sign() { openssl x509 -req -in $1.csr -text -days 365 -CA $2.crt -CAkey $2.key -CAcreateserial -out $1.crt "${@:3}"; }
    for name in root intermediate impostor; do
        openssl req -new -nodes -text -out $name.csr -keyout $name.key -subj /CN=${name/impostor/root}
    done
    for name in root impostor; do
        openssl x509 -req -in $name.csr -text -days 3650 -extfile ssl.cnf -extensions v3_ca -signkey $name.key -out $name.crt
    done
    sign intermediate root -extfile ssl.cnf -extensions v3_ca
    request signed localhost; sign signed root
    request chained localhost; sign chained intermediate; cat intermediate.crt >>chained.crt
    request expired localhost; sign expired root -days -1
    request elsewhere localhost; sign elsewhere root -extfile ssl.cnf -extensions elsewhere
    request client localhost; sign client root -extfile ssl.cnf -extensions client
    request leaf leaf impostor; sign leaf root
    request forged localhost; sign forged leaf; cat leaf.crt >>forged.crt
    request fenced fenced impostor; sign fenced root -extfile ssl.cnf -extensions fenced
    request outside db.invalid; sign outside fenced; cat fenced.crt >>outside.crt
    request user certified; sign user root
    touch index; echo 01 >number
    list() { openssl ca -cert ca.crt -keyfile ca.key "$@"; }
    list -gencrl -crldays 30 -out empty.crl; list -revoke data/server.crt; list -gencrl -crldays 30 -out revoked.crl
    mkdir lists; cp revoked.crl lists/$(openssl crl -hash -noout -in revoked.crl).r0
    chmod 600 *.key
"#;

#[derive(Clone, Copy)]
enum Expected {
    Connects,
    /// As psql refuses. The station's message has this word.
    Refuses(&'static str),
    /// The station lacks something, and says so with this word, whatever psql does.
    Declines(&'static str),
}
use Expected::{Connects, Declines, Refuses};

struct Bench {
    cluster: Cluster,
    port: String,
    password: String,
    faults: Vec<String>,
}

impl Bench {
    async fn new() -> Bench {
        let cluster = Cluster::start();
        let (credentials, place) = cluster.url.split_once('@').unwrap();
        let password = credentials.rsplit(':').next().unwrap().to_owned();
        let port = place.split([':', '/']).nth(1).unwrap().to_owned();
        let roles = format!(
            "CREATE ROLE app LOGIN SUPERUSER PASSWORD '{password}'; CREATE ROLE certified LOGIN SUPERUSER"
        );
        cluster.execute(&roles).await;
        let bench = Bench { cluster, port, password, faults: Vec::new() };
        bench.shell(CERTIFICATES);
        bench
    }

    fn shell(&self, script: &str) {
        let mut shell = Command::new("bash");
        let output =
            shell.args(["-ec", &self.fill(script)]).current_dir(&self.cluster.folder).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    fn present(&self, name: &str) {
        self.shell(&format!("cat {name}.crt >data/server.crt; cat {name}.key >data/server.key"));
        self.cluster.control("restart");
    }

    fn fill(&self, text: &str) -> String {
        let text = text.replace("$URL", "postgres://app:$PASSWORD@localhost:$PORT/postgres");
        text.replace("$PASSWORD", &self.password)
            .replace("$PORT", &self.port)
            .replace("$DIR", &self.cluster.folder)
    }

    /// A case is variables and then a URL, as in a shell. A station that starts has made both kinds of connection.
    async fn check(&mut self, cases: &[(&str, Expected)]) {
        for (case, expected) in cases {
            let line = self.fill(&format!("HOME=$DIR {case}"));
            let (variables, url) = line.rsplit_once(' ').unwrap();
            let variables = variables.split(' ').map(|pair| pair.split_once('=').unwrap());
            let launch =
                variables.clone().fold(Launch::source(url), |launch, (name, value)| launch.env(name, value));
            let (started, log) = match launch.try_start().await {
                Ok(server) => (true, server.log()),
                Err(log) => (false, log),
            };
            assert!(!log.contains(&self.password), "{log}");
            let is_right = match expected {
                Connects => started,
                Refuses(word) | Declines(word) => !started && log.contains(word),
            };
            if !is_right {
                self.faults.push(format!("{case}: {log}"));
            }

            let folder = std::env::var("HOTCELL_TEST_POSTGRES_BIN").unwrap_or_default();
            let mut psql = Command::new(Path::new(&folder).join("psql"));
            let output = psql.args(["-Xwc", "SELECT", url]).envs(variables).output().unwrap();
            let complaint = String::from_utf8_lossy(&output.stderr);
            let is_too_old = complaint.contains("invalid URI query parameter")
                || complaint.contains("\"system\" does not exist");
            if !is_too_old
                && !matches!(expected, Declines(_))
                && output.status.success() != matches!(expected, Connects)
            {
                self.faults.push(format!("psql disagrees on {case}: {complaint}"));
            }
        }
    }

    fn finish(self) {
        assert!(self.faults.is_empty(), "{}", self.faults.join("\n"));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn parameters_and_variables_are_honoured_or_refused_by_name() {
    let mut bench = Bench::new().await;
    let cases = [
        ("PGSSLMODE=verify-full PGSSLROOTCERT=$DIR/root.crt $URL", Refuses("certificate")),
        ("PGSSLMODE=verify-full PGSSLROOTCERT=$DIR/ca.crt $URL", Connects),
        ("PGSSLROOTCERT=$DIR/root.crt $URL?sslmode=require", Refuses("certificate")),
        ("PGSSLMODE=verify-full PGSSLROOTCERT=$DIR/root.crt $URL?sslmode=disable", Connects),
        ("PGREQUIRESSL=1 PGSSLROOTCERT=$DIR/root.crt $URL", Refuses("certificate")),
        ("PGSSLROOTCERT=$DIR/root.crt $URL", Connects),
        ("PGSSLMODE=verify_full $URL", Refuses("PGSSLMODE")),
        ("SSL_CERT_FILE=$DIR/ca.crt $URL?sslrootcert=system&sslmode=verify-full", Connects),
        ("SSL_CERT_FILE=$DIR/root.crt $URL?sslrootcert=system&sslmode=verify-full", Refuses("certificate")),
        ("PGSSLCRL=$DIR/empty.crl $URL?sslmode=verify-full&sslrootcert=$DIR/ca.crt", Connects),
        ("PGSSLCRL=$DIR/revoked.crl $URL?sslmode=verify-full&sslrootcert=$DIR/ca.crt", Refuses("evoked")),
        ("PGSSLCRLDIR=$DIR/lists $URL?sslmode=require&sslrootcert=$DIR/ca.crt", Refuses("evoked")),
        ("$URL?sslmode=require&channel_binding=require", Connects),
        ("$URL?sslmode=require&channel_binding=require&ssl_max_protocol_version=TLSv1.2", Connects),
        ("PGCHANNELBINDING=require $URL?sslmode=disable", Refuses("channel_binding")),
        ("PGCHANNELBINDING=require $URL?user=postgres", Refuses("channel_binding")),
        ("$URL?require_auth=scram-sha-256", Connects),
        ("$URL?require_auth=scram-sha-256&user=postgres", Refuses("require_auth")),
        ("$URL?require_auth=!md5,!password&user=postgres", Refuses("require_auth")),
        ("$URL?target_session_attrs=primary&gssencmode=disable&sslsni=0&keepalives_count=3", Connects),
        ("PGTARGETSESSIONATTRS=standby $URL", Refuses("PGTARGETSESSIONATTRS")),
        (
            "PGOPTIONS=-cdefault_transaction_read_only=on $URL?target_session_attrs=read-write",
            Refuses("target_session_attrs"),
        ),
        ("PGGSSENCMODE=require $URL", Refuses("PGGSSENCMODE")),
        ("PGREQUIREPEER=nobody $URL?host=$DIR", Refuses("PGREQUIREPEER")),
        ("PGSSLCERTMODE=require $URL", Declines("PGSSLCERTMODE")),
        ("PGMINPROTOCOLVERSION=3.2 $URL", Declines("PGMINPROTOCOLVERSION")),
        ("$URL?sslpassword=$PASSWORD", Declines("sslpassword")),
        (
            "PGHOST=localhost PGPORT=$PORT PGUSER=app PGPASSWORD=$PASSWORD PGDATABASE=postgres postgres://",
            Connects,
        ),
        ("$URL?host=db.invalid&hostaddr=127.0.0.1", Connects),
        (
            "$URL?host=db.invalid&hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert=$DIR/ca.crt",
            Refuses("certificate"),
        ),
        ("$URL?sslmode=require&sslnegotiation=postgres&ssl_min_protocol_version=TLSv1.3", Connects),
    ];
    bench.check(&cases).await;

    bench.shell(
        "echo \"ssl_max_protocol_version = 'TLSv1.2'\" >>data/postgresql.conf
         printf 'hostssl all all all scram-sha-256\\n' >data/pg_hba.conf",
    );
    bench.cluster.control("restart");
    let cases = [
        ("$URL", Connects),
        ("PGSSLMINPROTOCOLVERSION=TLSv1.3 $URL", Refuses("TLS")),
        ("PGSSLROOTCERT=$DIR/root.crt $URL", Refuses("certificate")),
    ];
    bench.check(&cases).await;
    bench.finish();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_files_in_the_home_directory_are_read() {
    let mut bench = Bench::new().await;
    bench.shell(
        r#"mkdir -p wary/.postgresql known/.postgresql revoking/.postgresql
           cp root.crt wary/.postgresql; cp ca.crt known/.postgresql/root.crt; cp ca.crt revoking/.postgresql/root.crt
           cp revoked.crl revoking/.postgresql/root.crl
           cp user.crt known/.postgresql/postgresql.crt; cp user.key known/.postgresql/postgresql.key
           printf '# roles\nlocalhost:1:*:app:wrong\nlocalhost:$PORT:*:app:$PASSWORD\n' | tee loose >.pgpass; chmod 600 .pgpass
           printf '[other]\nport=1\n[shop]\nhost=localhost\nport=$PORT\nuser=app\ndbname=postgres\nsslmode=require\n' >.pg_service.conf
           sed -i '1i hostssl all certified all cert' data/pg_hba.conf; echo "ssl_ca_file = '../root.crt'" >>data/postgresql.conf"#,
    );
    bench.cluster.control("restart");
    let cases = [
        ("HOME=$DIR/wary $URL?sslmode=require", Refuses("certificate")),
        ("HOME=$DIR/known postgres://certified@localhost:$PORT/postgres?sslmode=verify-full", Connects),
        ("HOME=$DIR/known $URL?user=certified&sslmode=require&sslcertmode=disable", Refuses("certificate")),
        ("HOME=$DIR/revoking $URL?sslmode=verify-ca", Refuses("evoked")),
        ("postgres://app@localhost:$PORT/postgres", Connects),
        ("PGPASSFILE=$DIR/loose postgres://app@localhost:$PORT/postgres", Refuses("password")),
        ("PGPORT=1 postgres://?service=shop", Connects),
        ("PGSERVICE=shop PGSSLROOTCERT=$DIR/root.crt $URL", Refuses("certificate")),
        ("PGSERVICE=absent $URL", Refuses("absent")),
    ];
    bench.check(&cases).await;
    bench.finish();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_certificates_of_the_manual_pass_and_bad_ones_do_not() {
    let mut bench = Bench::new().await;
    let refused = Refuses("certificate");
    for (name, root) in [("self", "self"), ("signed", "root"), ("chained", "root")] {
        bench.present(name);
        let url = format!("$URL?sslrootcert=$DIR/{root}.crt");
        let cases = [
            (&*format!("{url}&sslmode=verify-full&channel_binding=require"), Connects),
            (&format!("{url}&sslmode=verify-full&host=127.0.0.1"), refused),
            (&format!("{url}&sslmode=verify-ca&host=127.0.0.1&ssl_max_protocol_version=TLSv1.2"), Connects),
            ("$URL?sslmode=verify-ca&sslrootcert=$DIR/impostor.crt", refused),
        ];
        bench.check(&cases).await;
    }
    for name in ["expired", "elsewhere", "client", "forged"] {
        bench.present(name);
        let case = format!("PGAPPNAME={name} $URL?sslmode=verify-full&sslrootcert=$DIR/root.crt");
        bench.check(&[(&case, refused)]).await;
    }
    bench.present("outside");
    let case = "$URL?host=db.invalid&hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert=$DIR/root.crt";
    bench.check(&[(case, refused)]).await;
    bench.finish();
}
