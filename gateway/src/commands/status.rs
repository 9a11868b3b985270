//! `minibar stats`, `minibar hot` and `minibar ready`.

use std::fmt::Display;
use std::iter::once;

use http::Method;

use super::{AdminClient, print_line, printable};
use crate::admin::api;

pub fn stats(admin: &AdminClient) -> anyhow::Result<()> {
    fn row<const N: usize>(route: &str, cells: [impl Display; N]) -> String {
        format!("{route:<24}{}", cells.map(|cell| format!("{cell:>12}")).concat())
    }
    admin.call_and_print(api::stats(), &(), |stats| {
        let titles = row("route", ["hits", "misses", "coalesced", "bypasses", "calls_saved"]);
        let rows = stats.routes.iter().map(|(route, counts)| {
            let api::RouteStats { hits, misses, coalesced, bypasses, calls_saved, .. } = counts;
            row(&printable(route), [hits, misses, coalesced, bypasses, calls_saved])
        });
        let id_rows = stats.routes.iter().filter_map(|(route, counts)| {
            let api::IdStats { asked, held, fetched } = counts.ids.as_ref()?;
            Some(row(&printable(route), [asked, held, fetched]))
        });
        let mut ids: Vec<_> = id_rows.collect();
        if !ids.is_empty() {
            ids.splice(
                ..0,
                [String::new(), row("route", ["ids_asked", "ids_held", "ids_fetched"])],
            );
        }
        let problems = stats.redis_problems.iter().map(|problem| printable(problem));
        once(titles).chain(rows).chain(ids).chain(problems).collect()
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
