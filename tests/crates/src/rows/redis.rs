//! redis through an r2d2 pool, against a real server.

use std::env;

use r2d2::Pool;
use redis::{Client, Commands};

use super::{Check, Row};
use crate::crowd::{self, THREADS};

pub const ROW: Row =
    Row { name: "redis", crates: &["redis", "r2d2"], check: Check::Adopted(check), limit: None };

/// Few enough that most threads have to wait for one.
const CONNECTIONS: u32 = 100;

fn check() -> String {
    let url = env::var("CRATES_REDIS").expect("run this through .ci/crates, which starts Redis");
    let pool = Pool::builder().max_size(CONNECTIONS).build(Client::open(url).unwrap()).unwrap();
    let () = pool.get().unwrap().set("count", 0).unwrap();
    crowd::run(|number| {
        let key = format!("key:{number}");
        let () = pool.get().unwrap().set(&key, number).unwrap();
        let mut connection = pool.get().unwrap();
        let stored: usize = connection.get(&key).unwrap();
        assert_eq!(stored, number);
        let () = connection.incr("count", 1).unwrap();
    });
    let count: usize = pool.get().unwrap().get("count").unwrap();
    assert_eq!(count, THREADS);
    format!("Each thread sets, gets and increments, through a pool of {CONNECTIONS} connections")
}
