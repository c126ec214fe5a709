//! The three example servers, run as a user runs them.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use testkit::watchdog;

use crate::differential::{MOMENT, pair, pattern, read_all};
use crate::sockets::{FLOOD, listener};

const SERVERS: [&str; 3] = ["echo_server", "http_server", "chat"];

/// Where the examples are. A run of all the tests has built them, but one of this binary has not.
static DIRECTORY: LazyLock<PathBuf> = LazyLock::new(|| {
    let directory = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples");
    let in_project = |program| {
        let mut command = Command::new(program);
        command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."));
        command
    };
    let is_fresh = |name: &&str| {
        let mut find = in_project("find");
        find.args(["examples", "src", "runtime/src", "sync/src", "-name", "*.rs", "-newer"]);
        let output = find.arg(directory.join(name)).output().unwrap();
        output.status.success() && output.stdout.is_empty()
    };
    if !SERVERS.iter().all(is_fresh) {
        let mut cargo = in_project(env!("CARGO"));
        cargo.args(["build", "--offline"]).args(SERVERS.map(|name| format!("--example={name}")));
        cargo.args((!cfg!(debug_assertions)).then_some("--release"));
        // Build scripts watch what cargo has set for this test, and would all run again.
        for (name, _) in std::env::vars() {
            if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
                cargo.env_remove(name);
            }
        }
        let output = cargo.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    directory
});

/// Call it outside a watchdog, which allows no time for a build.
fn example(name: &str, arguments: &[&str]) -> Command {
    let mut command = testkit::built_program(DIRECTORY.join(name));
    let die_with_test = || {
        unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) };
        Ok(())
    };
    unsafe { command.args(arguments).pre_exec(die_with_test) };
    command
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and(self.0.wait()).unwrap();
    }
}

fn with_server(name: &str, timeout: &str, test: impl FnOnce(&dyn Fn() -> TcpStream)) {
    with_process(name, timeout, |_, address| test(&|| TcpStream::connect(address).unwrap()));
}

fn with_process(name: &str, timeout: &str, test: impl FnOnce(&mut Child, SocketAddr)) {
    let mut command = example(name, &["0", "--timeout", timeout]);
    watchdog(|| {
        let mut server = Server(command.stdout(Stdio::piped()).spawn().unwrap());
        let line = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap();
        let address: SocketAddr =
            line.unwrap().strip_prefix("listening on ").unwrap().parse().unwrap();
        assert!(address.ip().is_loopback());
        test(&mut server.0, address);
    });
}

/// Sends `request`, and returns all that comes until the server closes.
fn exchange(mut stream: TcpStream, request: &str) -> String {
    stream.write_all(request.as_bytes()).unwrap();
    String::from_utf8(read_all(stream)).unwrap()
}

fn statuses(responses: &str) -> Vec<&str> {
    responses.split("HTTP/1.1 ").skip(1).map(|response| &response[..3]).collect()
}

#[test]
fn each_server_explains_itself_and_refuses_bad_arguments() {
    let (_taken, address) = listener();
    let port = address.port().to_string();
    let cases: [(&[&str], i32, &str); 8] = [
        (&["--help"], 0, "usage:"),
        (&["65536"], 2, r#"PORT is "65536", but accepts a number from 0 to 65535"#),
        (&["0", "1"], 2, r#"unexpected "1""#),
        (&["--loud"], 2, r#"unexpected "--loud""#),
        (&["--host", "here"], 2, "accepts an IP address"),
        (&["--timeout"], 2, "--timeout needs"),
        (&["--timeout", "0"], 2, "--timeout is 0, but accepts"),
        (&[&port], 1, "cannot listen on"),
    ];
    for name in SERVERS {
        for (arguments, code, words) in cases {
            let mut command = example(name, arguments);
            let output = watchdog(|| command.output().unwrap());
            let said = String::from_utf8(if code == 0 { output.stdout } else { output.stderr });
            assert_eq!(output.status.code(), Some(code), "{name} {arguments:?}");
            assert!(said.as_ref().unwrap().contains(words), "{said:?}");
        }
    }
}

#[test]
fn echo_server_sends_everything_back_while_another_peer_is_silent() {
    with_server("echo_server", "1000", |connect| {
        let (_silent, stream, bytes) = (connect(), connect(), pattern(FLOOD));
        let write = || (&stream).write_all(&bytes).and(stream.shutdown(Shutdown::Write)).unwrap();
        assert!(pair(write, || read_all(&stream)).1 == bytes);
    });
}

#[test]
fn http_server_keeps_a_connection_alive_until_it_is_told_to_close() {
    with_server("http_server", "1000", |connect| {
        let requests = "GET / HTTP/1.1\r\n\r\nHEAD / HTTP/1.1\r\n\r\n\
                        GET /other HTTP/1.1\r\nconnection: Close\r\n\r\n";
        let responses = exchange(connect(), requests);
        assert_eq!(statuses(&responses), ["200", "200", "404"]);
        assert_eq!(responses.matches("Hello").count(), 1);
        assert_eq!(statuses(&exchange(connect(), "GET / HTTP/1.0\r\n\r\n")), ["200"]);
    });
}

#[test]
fn http_server_finishes_the_requests_in_flight_at_ctrl_c() {
    with_process("http_server", "1000", |server, address| {
        // The answer to the first request shows that the server has read the start of the second.
        let [idle, busy] = ["", "GET / HT"].map(|more| {
            let mut stream = TcpStream::connect(address).unwrap();
            stream.write_all(format!("HEAD / HTTP/1.1\r\n\r\n{more}").as_bytes()).unwrap();
            BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
            stream
        });
        unsafe { libc::kill(server.id() as i32, libc::SIGINT) };
        assert_eq!(read_all(idle), b"");
        while TcpStream::connect(address).is_ok() {}
        let response = exchange(busy, "TP/1.1\r\n\r\n");
        assert!(statuses(&response) == ["200"] && response.contains("Connection: close"));
        assert_eq!(server.wait().unwrap().code(), Some(0));
    });
}

#[test]
fn http_server_refuses_what_is_malformed_or_too_large() {
    let of_size = |size: usize| format!("GET / HTTP/1.0\r\nX: {}\r\n\r\n", "x".repeat(size - 23));
    with_server("http_server", "1000", |connect| {
        for (request, status) in [
            (of_size(8192).as_str(), "200"),
            (of_size(8193).as_str(), "431"),
            ("hello\r\n\r\n", "400"),
            ("GET / HTTP/1.1\r\nno colon\r\n\r\n", "400"),
            ("PUT / HTTP/1.1\r\n\r\n", "501"),
            ("GET / HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "413"),
        ] {
            assert_eq!(statuses(&exchange(connect(), request)), [status], "{request:.40}");
        }
    });
}

#[test]
fn http_server_drops_peers_that_are_idle_stalled_or_dripping() {
    with_server("http_server", "0.2", |connect| {
        assert_eq!(exchange(connect(), ""), "");
        // A machine that is busy enough can make either of these look idle.
        let stalled = exchange(connect(), "GET / HT");
        assert!(stalled.is_empty() || statuses(&stalled) == ["408"], "{stalled}");
        let mut dripping = connect();
        while dripping.write(b"x").is_ok() {
            std::thread::sleep(MOMENT);
        }
    });
}

#[test]
fn chat_passes_lines_to_everybody_else() {
    with_server("chat", "1000", |connect| {
        let join = || BufReader::new(connect());
        let hear = |guest: &mut BufReader<TcpStream>| guest.lines().next().unwrap().unwrap();
        let mut first = join();
        assert_eq!(hear(&mut first), "* you are guest 1");
        let mut second = join();
        assert_eq!(hear(&mut second), "* you are guest 2");
        assert_eq!(hear(&mut first), "* guest 2 has joined");
        first.get_mut().write_all(b"hel\x1blo\r\n").unwrap();
        assert_eq!(hear(&mut second), "guest 1: hello");
        second.get_mut().write_all(b"bye\n").unwrap();
        second.get_mut().shutdown(Shutdown::Write).unwrap();
        assert_eq!([hear(&mut first), hear(&mut first)], ["guest 2: bye", "* guest 2 has left"]);
    });
}

#[test]
fn chat_says_goodbye_to_a_silent_guest() {
    with_server("chat", "0.05", |connect| {
        assert!(exchange(connect(), "").ends_with("* you have been silent for too long\n"));
    });
}
