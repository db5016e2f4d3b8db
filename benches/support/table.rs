//! Markdown tables, printed a row at a time so that a long run shows its progress.

pub fn begin(title: &str, columns: &[&str]) {
    println!("\n{title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn row(cells: impl IntoIterator<Item = String>) {
    println!("| {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
}

pub fn verdict(met: bool) -> String {
    if met { "met" } else { "missed" }.into()
}
