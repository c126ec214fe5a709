//! Just enough HTTP to be a crate's peer. The body of each response is the path that was asked for.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Barrier, Mutex};

use crate::crowd;

/// Answers one request, once all have arrived.
pub fn answer(mut stream: TcpStream, all_asked: &Barrier) {
    let head = read_head(&mut BufReader::new(&stream)).unwrap();
    let path = head[0].split(' ').nth(1).unwrap();
    all_asked.wait();
    let length = path.len();
    let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{path}");
    stream.write_all(response.as_bytes()).unwrap();
}

/// Makes a request, checks the response, and leaves the connection open.
pub fn get(mut stream: &TcpStream, path: &str) -> io::Result<()> {
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes())?;
    let mut reader = BufReader::new(stream);
    let head = read_head(&mut reader)?;
    if head[0] != "HTTP/1.1 200 OK" || !head.contains(&format!("Content-Length: {}", path.len())) {
        return Err(io::Error::other(format!("{path} got the head {head:?}")));
    }
    let mut body = vec![0; path.len()];
    reader.read_exact(&mut body)?;
    if body != path.as_bytes() {
        return Err(io::Error::other(format!("{path} got the body {}", body.escape_ascii())));
    }
    Ok(())
}

/// Opens a connection to tiny_http, and waits until one of its threads serves it.
///
/// Open only one at a time. tiny_http counts a thread as idle until it runs, so in a burst it
/// starts too few, and the other connections wait until one closes. It does so on OS threads too.
pub fn open(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    get(&stream, "/open")?;
    Ok(stream)
}

/// Each thread opens a connection in its turn, and then asks for a path under `/together/`.
pub fn ask_together(address: SocketAddr) {
    let turn = Mutex::new(());
    crowd::run(|number| {
        let stream = turn.lock().map(|_turn| open(address).unwrap()).unwrap();
        get(&stream, &format!("/together/{number}")).unwrap();
    });
}

fn read_head(reader: &mut impl BufRead) -> io::Result<Vec<String>> {
    let mut head = Vec::new();
    for line in reader.lines() {
        match line? {
            line if line.is_empty() && !head.is_empty() => return Ok(head),
            line => head.push(line),
        }
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}
