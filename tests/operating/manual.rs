//! The manual's links, and its lists of what the code defines.

use std::path::PathBuf;

use crate::harness::*;

fn pages() -> Vec<PathBuf> {
    let files = std::fs::read_dir(in_repository("docs")).unwrap().map(|file| file.unwrap().path());
    let pages = files.filter(|file| file.extension().is_some_and(|extension| extension == "md"));
    pages.chain(["README.md", "CONTRIBUTING.md"].map(in_repository)).collect()
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    title.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let (readme, mut broken) = (repository_file("README.md"), Vec::new());
    for page in pages() {
        let (text, name) = (std::fs::read_to_string(&page).unwrap(), page.file_name().unwrap());
        assert!(
            name == "README.md" || readme.contains(&format!("{})", name.display())),
            "{name:?}"
        );
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let target_text = std::fs::read_to_string(&target).unwrap_or_default();
            let mut anchors = target_text.lines().filter(|line| line.starts_with('#')).map(anchor);
            if !target.exists() || !wanted.is_empty() && !anchors.any(|one| one == wanted) {
                broken.push(format!("{}: {link}", name.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_word_of_cache_status_is_explained() {
    let (source, page) = (
        repository_file("cache-core/src/message/outcome.rs"),
        repository_file("docs/cache-status.md"),
    );
    for name in ["Miss", "Bypass", "Unstorable"] {
        let body =
            source.split_once(&format!("pub enum {name} {{")).unwrap().1.split('}').next().unwrap();
        let variants = body.lines().map(str::trim).filter(|line| !line.starts_with("//"));
        let variants: Vec<_> = variants.filter_map(|line| line.strip_suffix(',')).collect();
        assert!(variants.len() > 3, "{name}");
        let rows = page.replace('-', "");
        for variant in variants {
            assert!(rows.contains(&format!("| `{}` |", variant.to_lowercase())), "{variant}");
        }
    }
}

#[test]
fn every_command_is_listed() {
    let (help, page) = (minibar(&["--help"]).1, repository_file("docs/commands.md"));
    let lines =
        help.split_once("Commands:\n").unwrap().1.lines().take_while(|line| !line.is_empty());
    for name in
        lines.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help")
    {
        let is_its_row =
            |row: &str| row.trim_start_matches(['|', ' ', '[']).starts_with(&format!("`{name}"));
        assert!(page.lines().any(is_its_row), "{name}");
    }
}
