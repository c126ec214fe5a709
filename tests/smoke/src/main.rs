//! The smoke test as an executable. Its argument is the back end to expect: `green` or `os`.

fn main() {
    smoke::run(std::env::args().nth(1).expect("green or os") == "green");
}
