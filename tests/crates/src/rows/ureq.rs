//! ureq, with one agent for all the threads.

use ureq::Agent;

use super::{Check, Row};
use crate::crowd::THREADS;
use crate::table::grouped;
use crate::{http, loopback};

pub const ROW: Row =
    Row { name: "ureq", crates: &["ureq"], check: Check::Adopted(check), limit: None };

fn check() -> String {
    let agent = Agent::config_builder().proxy(None).build().new_agent();
    loopback::converse(http::answer, |number, address| {
        let mut response = agent.get(format!("http://{address}/{number}")).call().unwrap();
        assert_eq!(response.body_mut().read_to_string().unwrap(), format!("/{number}"));
    });
    format!("{} requests in progress through one agent", grouped(THREADS))
}
