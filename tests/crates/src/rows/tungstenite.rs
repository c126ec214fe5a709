//! tungstenite, at both ends of each connection.

use std::net::TcpStream;
use std::sync::Barrier;

use tungstenite::Message;

use super::{Check, Row};
use crate::crowd::THREADS;
use crate::loopback;
use crate::table::grouped;

pub const ROW: Row = Row {
    name: "tungstenite",
    crates: &["tungstenite"],
    check: Check::Adopted(check),
    limit: None,
};

fn check() -> String {
    loopback::converse(echo, |number, address| {
        let (mut socket, _) = tungstenite::connect(format!("ws://{address}")).unwrap();
        let message = Message::text(format!("from {number}"));
        socket.send(message.clone()).unwrap();
        assert_eq!(socket.read().unwrap(), message);
        socket.close(None).unwrap();
        assert!(socket.read().unwrap().is_close());
    });
    format!("{} WebSockets open at once, both ends: handshake, echo and close", grouped(THREADS))
}

fn echo(stream: TcpStream, all_asked: &Barrier) {
    let mut socket = tungstenite::accept(stream).unwrap();
    let message = socket.read().unwrap();
    all_asked.wait();
    socket.send(message).unwrap();
    assert!(socket.read().unwrap().is_close());
    // This sends the answer to the close, after which the connection counts as closed.
    assert!(matches!(socket.flush(), Ok(()) | Err(tungstenite::Error::ConnectionClosed)));
}
