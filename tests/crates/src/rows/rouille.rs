//! rouille, which starts a thread for each request.

use std::sync::Barrier;
use std::thread;

use rouille::{Request, Response, Server};

use super::{Check, Row};
use crate::crowd::{THREADS, assert_green};
use crate::http;
use crate::table::grouped;

pub const ROW: Row = Row {
    name: "rouille",
    crates: &["rouille"],
    check: Check::Adopted(check),
    limit: Some("It is built on tiny_http, and has the same limits."),
};

fn check() -> String {
    let all_asked = Barrier::new(THREADS);
    let handle = move |request: &Request| {
        assert_green();
        if request.url().starts_with("/together/") {
            all_asked.wait();
        }
        Response::text(request.url())
    };
    let server = Server::new("127.0.0.1:0", handle).unwrap();
    let address = server.server_addr();
    thread::spawn(|| server.run());
    http::ask_together(address);
    format!("A server with {} requests in their handlers at once", grouped(THREADS))
}
