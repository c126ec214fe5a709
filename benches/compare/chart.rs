//! Draws each workload's ratio to the best peer as a bar on a logarithmic scale.

use std::fmt::Write;

use super::results::{Row, rounded};

const WIDTH: f64 = 820.0;
const TOP: f64 = 78.0;
const BAR: f64 = 13.0;
const GAP: f64 = 8.0;
/// Where a ratio of one lies, and how far a factor of two takes a bar from there.
const EVEN: f64 = 400.0;
const OCTAVE: f64 = 42.0;
const OCTAVES: i32 = 4;

fn x_of(ratio: f64) -> f64 {
    EVEN + ratio.log2().clamp(f64::from(-OCTAVES) - 0.3, f64::from(OCTAVES) + 0.3) * OCTAVE
}

fn text(svg: &mut String, x: f64, y: f64, anchor: &str, content: &str) {
    let _ = writeln!(svg, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{content}</text>"#);
}

pub fn draw(rows: &[Row]) -> String {
    let y_of =
        |index: usize| -> f64 { TOP + index as f64 * (BAR + 2.0) + (index / 2) as f64 * GAP };
    let bottom = y_of(rows.len());
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{}\" font-family=\"sans-serif\" \
         font-size=\"11\" fill=\"#222\">\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n\
         <text x=\"12\" y=\"24\" font-size=\"15\">fescue's cost, as a multiple of the best of std, may, tokio and Go</text>\n",
        bottom + 6.0
    );
    text(&mut svg, EVEN - 8.0, 48.0, "end", "← fescue is better");
    text(&mut svg, EVEN + 8.0, 48.0, "start", "a peer is better →");
    text(&mut svg, WIDTH - 12.0, TOP - 10.0, "end", "fescue against the best peer");
    for octave in -OCTAVES..=OCTAVES {
        let (x, colour) = (x_of(2f64.powi(octave)), if octave == 0 { "#222" } else { "#ddd" });
        let _ = writeln!(svg, r#"<path d="M{x} {}V{bottom}" stroke="{colour}"/>"#, TOP - 5.0);
        let label =
            if octave < 0 { format!("1/{}", 1 << -octave) } else { format!("{}", 1 << octave) };
        text(&mut svg, x, TOP - 10.0, "middle", &label);
    }
    for (index, row) in rows.iter().enumerate() {
        let (y, baseline) = (y_of(index), y_of(index) + BAR - 3.0);
        if row.workers == 1 {
            text(&mut svg, 12.0, baseline, "start", &row.label);
        }
        text(
            &mut svg,
            150.0,
            baseline,
            "start",
            if row.workers == 1 { "1 worker" } else { "2 workers" },
        );
        let Some(comparison) = row.comparison() else { continue };
        let (ratio, own, (peer, theirs)) = (comparison.ratio(), comparison.own, comparison.peer);
        let (end, wins) = (x_of(ratio), ratio <= 1.0);
        let (left, width) = (end.min(EVEN), (end - EVEN).abs());
        let colour = match (comparison.is_tie, wins) {
            (true, _) => "#999",
            (false, true) => "#2a7f62",
            (false, false) => "#d9822b",
        };
        let _ = writeln!(
            svg,
            r#"<rect x="{left:.1}" y="{y}" width="{width:.1}" height="{BAR}" fill="{colour}"/>"#
        );
        let (x, anchor) = if wins { (EVEN + 5.0, "start") } else { (EVEN - 5.0, "end") };
        text(&mut svg, x, baseline, anchor, &comparison.to_string());
        let figures = format!("{} against {} {} ({peer})", rounded(own), rounded(theirs), row.unit);
        text(&mut svg, WIDTH - 12.0, baseline, "end", &figures);
    }
    svg + "</svg>\n"
}
