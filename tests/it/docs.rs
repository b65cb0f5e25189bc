//! Checks that the links, paths and example test in the documentation point to things that exist.

use std::{fs, path::Path};

use crate::support::*;

/// Returns the anchors that GitHub generates for the page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase();
        let is_dropped = |c: char| !c.is_alphanumeric() && !"-_".contains(c);
        words.replace(' ', "-").replace(is_dropped, "")
    };
    let headings = text.lines().filter(|line| line.starts_with('#'));
    headings.map(anchor).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let links = text
            .split("](")
            .skip(1)
            .filter_map(|it| it.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = match file {
                "" => page.clone(),
                file => page.parent().unwrap().join(file),
            };
            let exists = match anchor {
                "" => target.exists(),
                anchor => anchors(&target).iter().any(|it| it == anchor),
            };
            assert!(exists, "{} links to {link}", page.display());
        }
    }
}

#[test]
fn every_path_in_the_contributing_guide_exists() {
    let page = fs::read_to_string(project_file("CONTRIBUTING.md")).unwrap();
    let folders = ["src/", "tests/", "docs/", "k8s/", "scripts/", "benches/"];
    let quoted = page.split('`').filter_map(|it| it.split(' ').next());
    for path in quoted.filter(|it| folders.iter().any(|folder| it.starts_with(folder))) {
        assert!(project_file(path).exists(), "{path}");
    }
}

#[test]
fn the_example_test_in_the_contributing_guide_is_in_the_suite() {
    let suite = fs::read_to_string(project_file("tests/it/api/routes.rs")).unwrap();
    assert!(suite.contains(&code_block_containing("CONTRIBUTING.md", "Platform::start")));
}
