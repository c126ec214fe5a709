//! rusqlite on the system's SQLite, whose locks are C's and whose data is in a file.

use std::env;
use std::path::Path;
use std::sync::Barrier;
use std::time::Duration;

use rusqlite::Connection;

use super::{Check, Row};
use crate::crowd::{self, THREADS};
use crate::table::grouped;

pub const ROW: Row = Row {
    name: "rusqlite",
    crates: &["rusqlite"],
    check: Check::Adopted(check),
    limit: Some("A thread that waits for one of SQLite's mutexes takes an OS thread."),
};

/// SQLite has one writer at a time, and the last thread waits for all the others.
const BUSY_TIMEOUT: Duration = Duration::from_secs(100);

fn check() -> String {
    let path = env::var("CRATES_SQLITE").expect("run this through .ci/crates, which names a file");
    let path = Path::new(&path);
    let owner = open(path);
    owner.pragma_update(None, "journal_mode", "WAL").unwrap();
    owner.execute_batch("CREATE TABLE names (number INTEGER PRIMARY KEY, name TEXT)").unwrap();
    let all_open = Barrier::new(THREADS);
    crowd::run(|number| {
        let connection = open(path);
        all_open.wait();
        let (key, name) = (number as i64, crowd::name_of(number));
        connection.execute("INSERT INTO names VALUES (?1, ?2)", (key, &name)).unwrap();
        let query = "SELECT name FROM names WHERE number = ?1";
        assert_eq!(connection.query_one(query, [key], |row| row.get(0)), Ok(name));
    });
    let count = owner.query_one("SELECT count(*) FROM names", [], |row| row.get(0));
    assert_eq!(count, Ok(THREADS as i64));
    owner.execute_batch("DROP TABLE names").unwrap();
    format!(
        "{} connections to one file in WAL mode. Each commits a row and reads it back",
        grouped(THREADS)
    )
}

fn open(path: &Path) -> Connection {
    let connection = Connection::open(path).unwrap();
    connection.busy_timeout(BUSY_TIMEOUT).unwrap();
    connection
}
