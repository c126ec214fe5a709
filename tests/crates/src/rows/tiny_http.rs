//! tiny_http, which starts a thread for each connection.

use std::sync::Barrier;
use std::thread;

use tiny_http::{Request, Response, Server};

use super::{Check, Row};
use crate::crowd::{self, THREADS};
use crate::http;
use crate::table::grouped;

pub const ROW: Row = Row {
    name: "tiny_http",
    crates: &["tiny_http"],
    check: Check::Adopted(check),
    limit: Some(
        "A [burst of connections](#bursts-in-tiny_http) can be left waiting, as on OS threads.",
    ),
};

fn check() -> String {
    let server = Server::http("127.0.0.1:0").unwrap();
    let address = server.server_addr().to_ip().unwrap();
    let all_asked = Barrier::new(THREADS);
    let serve = |_| {
        for request in server.incoming_requests() {
            if request.url().starts_with("/together/") {
                all_asked.wait();
                return respond(request);
            }
            respond(request);
        }
    };
    thread::scope(|s| {
        s.spawn(|| crowd::run(serve));
        http::ask_together(address);
    });
    format!("A server with {} requests in progress, each on its own connection", grouped(THREADS))
}

fn respond(request: Request) {
    let response = Response::from_string(request.url());
    request.respond(response).unwrap();
}
