//! A tiny_http server that calls nothing of fescue's. It prints its address, answers each request
//! with its path, and ends when its input does.

use std::{fs, io, thread};

use fescue as _;
use tiny_http::{Response, Server};

fn main() {
    let name = || fs::read_to_string("/proc/thread-self/comm").unwrap();
    let in_kernel = thread::spawn(name).join().unwrap();
    assert!(in_kernel.starts_with("fescue-"), "std's threads were not adopted");

    let server = Server::http("127.0.0.1:0").unwrap();
    thread::spawn(move || {
        println!("{}", server.server_addr());
        for request in server.incoming_requests() {
            let response = Response::from_string(request.url());
            request.respond(response).unwrap();
        }
    });
    io::read_to_string(io::stdin()).unwrap();
}
