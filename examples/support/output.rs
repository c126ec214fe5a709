//! Text and colour. All output passes through here, so that a closed pipe ends a demo quietly.

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::process::exit;
use std::sync::LazyLock;

/// What a shell reports for a program whose reader has gone.
const BROKEN_PIPE: i32 = 141;

const WIDTH: usize = 96;

static HAS_COLOUR: LazyLock<bool> = LazyLock::new(|| {
    let variable = |name: &str| std::env::var_os(name).unwrap_or_default();
    io::stdout().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb"
});

/// The numbers are the terminal's codes.
#[derive(Clone, Copy)]
pub enum Style {
    Bold = 1,
    Faint = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Magenta = 35,
    Cyan = 36,
}

pub fn paint(style: Style, text: impl Display) -> String {
    if *HAS_COLOUR { format!("\x1b[{}m{text}\x1b[0m", style as u8) } else { text.to_string() }
}

/// How many columns `text` takes, painted or not.
pub fn width(text: &str) -> usize {
    let mut pieces = text.split('\x1b');
    let first = pieces.next().unwrap_or_default();
    let visible = |piece: &str| piece.chars().skip_while(|&c| c != 'm').skip(1).count();
    first.chars().count() + pieces.map(visible).sum::<usize>()
}

pub fn line(text: impl Display) {
    match writeln!(io::stdout(), "{text}") {
        Ok(()) => {}
        Err(error) if error.kind() == ErrorKind::BrokenPipe => exit(BROKEN_PIPE),
        Err(error) => super::quit(format!("cannot write its output: {error}")),
    }
}

pub fn complain(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}: {text}", super::NAME);
}

/// In place of `println!`.
macro_rules! say {
    ($($format:tt)*) => { $crate::support::line(format!($($format)*)) };
}
pub(crate) use say;

pub fn heading(title: impl Display) {
    let title = format!("── {title} ");
    let rule = "─".repeat(WIDTH.saturating_sub(width(&title)));
    say!("\n{}", paint(Style::Bold, title + &rule));
}

/// Sets a block of lines off from the text around it.
pub fn indented(block: impl Display) {
    line("");
    block.to_string().lines().for_each(|row| line(format!("  {row}").trim_end()));
    line("");
}
