//! reqwest's blocking client, which starts a thread for a tokio runtime of its own.

use std::net::SocketAddr;

use reqwest::blocking::Client;

use super::{Check, Row};
use crate::crowd::THREADS;
use crate::table::grouped;
use crate::{http, loopback};

pub const ROW: Row =
    Row { name: "reqwest", crates: &["reqwest"], check: Check::Adopted(check), limit: None };

fn check() -> String {
    let shared = client();
    loopback::converse(http::answer, |number, address| get(&shared, number, address));
    loopback::converse(http::answer, |number, address| get(&client(), number, address));
    format!(
        "{} requests in progress through one blocking client, and then through a client each",
        grouped(THREADS)
    )
}

fn client() -> Client {
    Client::builder().no_proxy().build().unwrap()
}

fn get(client: &Client, number: usize, address: SocketAddr) {
    let response = client.get(format!("http://{address}/{number}")).send().unwrap();
    assert_eq!(response.text().unwrap(), format!("/{number}"));
}
