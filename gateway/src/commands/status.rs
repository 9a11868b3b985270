//! `minibar stats`, `minibar hot` and `minibar ready`.

use std::fmt::Display;
use std::iter::once;

use http::Method;

use super::{AdminClient, print_line, printable};
use crate::admin::api;

pub fn stats(admin: &AdminClient) -> anyhow::Result<()> {
    fn row(route: &str, cells: [impl Display; 5]) -> String {
        format!("{route:<24}{}", cells.map(|cell| format!("{cell:>12}")).concat())
    }
    admin.call_and_print(api::stats(), &(), |stats| {
        let titles = row("route", ["hits", "misses", "coalesced", "bypasses", "calls_saved"]);
        let rows = stats.routes.iter().map(|(route, counts)| {
            let api::RouteStats { hits, misses, coalesced, bypasses, calls_saved, .. } = counts;
            row(&printable(route), [hits, misses, coalesced, bypasses, calls_saved])
        });
        let problems = stats.redis_problems.iter().map(|problem| printable(problem));
        once(titles).chain(rows).chain(problems).collect()
    })?;
    Ok(())
}

pub fn hot(admin: &AdminClient) -> anyhow::Result<()> {
    fn row(count: impl Display, cells: [&str; 3]) -> String {
        let [route, key, url] = cells.map(printable);
        format!("{count:>10}  {route:<20}  {key:<64}  {url}")
    }
    admin.call_and_print(api::hot_keys(), &(), |list| {
        let rows = list.keys.iter().map(|hot| row(hot.count, [&hot.route, &hot.key, &hot.url]));
        once(row("count", ["route", "key", "url"])).chain(rows).collect()
    })?;
    Ok(())
}

pub fn ready(admin: &AdminClient) -> anyhow::Result<()> {
    admin.send(Method::GET, "/readyz", String::new())?;
    print_line("ready")
}
