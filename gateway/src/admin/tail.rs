//! Watching a node's requests.

use std::ops::RangeInclusive;

use futures::stream::{self, BoxStream, StreamExt};
use minibar_config::StatusMatch;

use super::Incoming;
use super::api::{TailLine, TailQuery};
use crate::problem::Problem;
use crate::telemetry::tail::{Filter, MAX_WATCHERS, OUTCOMES};

pub(super) fn tail(call: Incoming<TailQuery>) -> Result<BoxStream<'static, TailLine>, Problem> {
    let Incoming { admin, body: TailQuery { route, outcome, status, limit }, .. } = call;
    let (routes, outcomes) = (items(route), items(outcome));
    routes.iter().try_for_each(|name| admin.check_route(name))?;
    if let Some(unknown) = outcomes.iter().find(|name| !OUTCOMES.contains(&name.as_str())) {
        let known = OUTCOMES.join(", ");
        return Err(Problem::bad_request(format!("{unknown:?} is no outcome; those are {known}")));
    }
    let statuses = items(status).iter().map(|text| statuses(text)).collect::<Result<_, _>>()?;
    let watch =
        admin.telemetry.tail.watch(Filter { routes, outcomes, statuses }).ok_or_else(|| {
            Problem::unavailable(
                "too_many_watchers",
                format!("{MAX_WATCHERS} are watching already"),
                1,
            )
        })?;
    let lines = stream::unfold(watch, async |mut watch| Some((*watch.next().await?, watch)));
    Ok(lines.take(limit.unwrap_or(usize::MAX)).boxed())
}

fn items(list: Option<String>) -> Vec<String> {
    let items = list.iter().flat_map(|list| list.split(',')).map(str::trim);
    items.filter(|item| !item.is_empty()).map(String::from).collect()
}

/// Unlike in a config, a class has all of its codes here.
fn statuses(text: &str) -> Result<RangeInclusive<u16>, Problem> {
    match text.parse() {
        Ok(StatusMatch::Code(code)) => Ok(code..=code),
        Ok(StatusMatch::Class(class)) => Ok(class * 100..=class * 100 + 99),
        Err(cause) => Err(Problem::bad_request(format!("status {text:?}: {cause}"))),
    }
}
