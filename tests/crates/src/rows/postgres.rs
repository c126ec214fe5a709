//! postgres against a real server. Each client runs a tokio runtime on the thread that calls it.

use std::env;
use std::sync::Mutex;

use postgres::{Client, NoTls};

use super::{Check, Row};
use crate::crowd::{self, THREADS};

pub const ROW: Row =
    Row { name: "postgres", crates: &["postgres"], check: Check::Adopted(check), limit: None };

/// The server starts a process for each, and by default allows 100.
const CONNECTIONS: usize = 80;

fn check() -> String {
    let url =
        env::var("CRATES_POSTGRES").expect("run this through .ci/crates, which starts PostgreSQL");
    let connect = || Client::connect(&url, NoTls).unwrap();
    let mut owner = connect();
    owner.batch_execute("CREATE TABLE names (number BIGINT PRIMARY KEY, name TEXT)").unwrap();
    let clients: [Mutex<Option<Client>>; CONNECTIONS] = [const { Mutex::new(None) }; _];
    crowd::run(|number| {
        let mut client = clients[number % CONNECTIONS].lock().unwrap();
        let client = client.get_or_insert_with(connect);
        let (key, name) = (number as i64, crowd::name_of(number));
        let mut transaction = client.transaction().unwrap();
        transaction.execute("INSERT INTO names VALUES ($1, $2)", &[&key, &name]).unwrap();
        transaction.commit().unwrap();
        let row = client.query_one("SELECT name FROM names WHERE number = $1", &[&key]).unwrap();
        assert_eq!(row.get::<_, &str>(0), name);
    });
    let count: i64 = owner.query_one("SELECT count(*) FROM names", &[]).unwrap().get(0);
    assert_eq!(count, THREADS as i64);
    owner.batch_execute("DROP TABLE names").unwrap();
    format!("Each thread commits a row and reads it back, on one of {CONNECTIONS} connections")
}
