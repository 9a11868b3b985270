//! The chart of docs/performance.md.

use std::fmt::Write;

const COLOURS: [&str; 4] = ["#1f5fd1", "#5d6877", "#8a94a3", "#c3c9d2"];
const FILE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/hits.svg");

/// For each kind of work, each server's microseconds.
pub fn write(servers: [&str; 4], groups: &[(&str, [f64; 4])]) {
    let most = groups.iter().flat_map(|(_, bars)| *bars).fold(0.0, f64::max);
    let height = 50 + groups.len() * 102;
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 {height}" width="640" font-family="sans-serif" font-size="13">
<rect width="640" height="{height}" fill="#fff"/>
<text x="16" y="26" font-weight="bold">CPU per hit from memory, in microseconds (less is better)</text>
"##
    );
    for (group, (title, bars)) in groups.iter().enumerate() {
        let top = 46 + group * 102;
        _ = writeln!(svg, r#"<text x="16" y="{}" font-weight="bold">{title}</text>"#, top + 46);
        for (place, micros) in bars.iter().enumerate() {
            let (y, width, colour) = (top + place * 22, micros / most * 440.0, COLOURS[place]);
            _ = writeln!(svg, r#"<text x="80" y="{}">{}</text>"#, y + 13, servers[place]);
            _ = writeln!(
                svg,
                r#"<rect x="140" y="{y}" width="{width:.0}" height="18" fill="{colour}"/>"#
            );
            _ = writeln!(
                svg,
                r#"<text x="{:.0}" y="{}">{micros:.1}</text>"#,
                width + 146.0,
                y + 13
            );
        }
    }
    std::fs::write(FILE, svg + "</svg>\n").unwrap();
    println!("The chart is in {FILE}");
}
