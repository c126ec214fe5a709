//! Sends back whatever it is sent, with a green thread for each connection.
//!
//! Run `cargo run --release --example echo_server`, and then `nc 127.0.0.1 7007`.

#[path = "support/server.rs"]
mod server;

use std::io::{self, Read, Write};
use std::net::TcpStream;

fn echo(mut stream: TcpStream) -> io::Result<()> {
    let mut buffer: [u8; 2048] = [0; 2048];
    loop {
        match stream.read(&mut buffer)? {
            0 => return Ok(()),
            count => stream.write_all(&buffer[..count])?,
        }
    }
}

fn main() {
    server::run("Sends back whatever it is sent.", 7007, 600, echo, server::for_ever);
}
