//! The things that a scenario can do and expect.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::{
    environment::{headers_as_json, request_as_json},
    pattern::{compare, json_or_text},
    run::Run,
    scenario::Running,
};
use crate::support::*;

#[derive(Clone, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Call(Box<HttpCall>),
    Run(Box<Run>),
    /// A pattern for the array of requests that `${upstream}` has received.
    UpstreamReceived(Value),
    /// Repeats a step until it holds.
    WaitFor(Box<Step>),
    Logged(Value),
    Metrics(Map<String, Value>),
    MetricTypes(Value),
    Redis(String),
    /// Sends this request line, and waits until it reaches `${silent}`.
    Hang(String),
    Leave,
    Terminate,
    Exits(i32),
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HttpCall {
    request: String,
    on: Option<String>,
    #[serde(default)]
    tls: bool,
    #[serde(rename = "as")]
    caller: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    body: Option<Value>,
    status: u16,
    reply_headers: Option<Value>,
    reply: Option<Value>,
}

impl Step {
    pub fn take(&self, running: &mut Running) -> Result<(), String> {
        match self {
            Self::Call(http_call) => return http_call.make(running),
            Self::Run(run) => return run.check(running.environment, running.set.clone()),
            Self::UpstreamReceived(pattern) => {
                let received = running.environment.upstream.requests();
                let received = received.iter().map(|request| {
                    let mut request = request_as_json(request);
                    request["body"] = json_or_text(request["body"].as_str().unwrap());
                    request
                });
                let pattern = running.environment.expand_json(pattern);
                return compare("upstream", &pattern, Some(&received.collect()));
            }
            Self::WaitFor(step) => {
                let mut last = Ok(());
                eventually("a recorded step holds", || {
                    let result = step.take(running);
                    if let Err(difference) = &result
                        && result != last
                    {
                        eprintln!("  not yet: {difference}");
                    }
                    last = result;
                    last.is_ok()
                });
            }
            Self::Logged(pattern) => {
                let pattern = running.environment.expand_json(pattern);
                running
                    .process
                    .wait_until(&format!("it logs {pattern}"), |process| {
                        let is_match =
                            |line| compare("", &pattern, Some(&json_or_text(line))).is_ok();
                        process.output().lines().any(is_match)
                    });
            }
            Self::Metrics(series) => {
                let page = metrics_page(running);
                for (selector, pattern) in series {
                    compare(selector, pattern, sum(&page, selector).as_ref())?;
                }
            }
            Self::MetricTypes(pattern) => {
                let page = metrics_page(running);
                let types = page
                    .lines()
                    .filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' '));
                return compare("types", pattern, Some(&types.collect()));
            }
            Self::Redis(command) => running
                .environment
                .redis
                .ok(&running.environment.expand(command)),
            Self::Hang(line) => {
                let mut client = RawConnection::connect(running.listener("local"));
                client.send(format!("{line} HTTP/1.1\r\nHost: sidecar\r\n\r\n"));
                let mut upstream = running.environment.silent.accept();
                upstream.head();
                running.hanging = Some((client, upstream));
            }
            // Upstream stays connected until the sidecar disconnects. Otherwise the call could be
            // counted as an upstream failure.
            Self::Leave => {
                let (client, mut upstream) = running.hanging.take().unwrap();
                drop(client);
                upstream.read_until_closed();
            }
            Self::Terminate => running.process.signal(Signal::TERM),
            Self::Exits(code) => {
                let actual = running.process.wait_for_exit().code();
                return compare("exit code", &(*code).into(), Some(&actual.into()));
            }
        }
        Ok(())
    }
}

impl HttpCall {
    fn make(&self, running: &mut Running) -> Result<(), String> {
        let environment = running.environment;
        let (method, target) = self.request.split_once(' ').unwrap();
        let address = running.listener(self.on.as_deref().unwrap_or("local"));
        let mut request = call(method, &format!("http://{address}{target}"));
        if self.tls {
            request = request.trusting(&environment.authority);
        }
        if let Some(caller) = &self.caller {
            request = request.bearer(&token(caller, running)).partition(PARTITION);
        }
        for (name, value) in &self.headers {
            request = request.header(name, environment.expand(value));
        }
        let answer = match self.body.as_ref().map(|body| environment.expand_json(body)) {
            Some(Value::String(text)) => request.body(text).send(),
            Some(json) => request.body(json.to_string()).send(),
            None => request.send(),
        };
        [
            ("status", Some(self.status.into()), answer.status.into()),
            (
                "headers",
                self.reply_headers.clone(),
                headers_as_json(&answer.headers),
            ),
            ("reply", self.reply.clone(), json_or_text(&answer.text())),
        ]
        .into_iter()
        .try_for_each(|(part, pattern, actual)| match pattern {
            Some(pattern) => compare(part, &environment.expand_json(&pattern), Some(&actual)),
            None => Ok(()),
        })
        .map_err(|difference| format!("{}: {difference}", self.request))
    }
}

/// `$NAME` is a token that the command prints, as `dev` does.
fn token(caller: &str, running: &mut Running) -> String {
    let Some(name) = caller.strip_prefix('$') else {
        return running.environment.get(caller);
    };
    let printed = |process: &Process| {
        let output = process.output();
        let (_, rest) = output.split_once(&format!("\n{name}="))?;
        Some(rest.split_once('\n')?.0.to_owned())
    };
    running
        .process
        .wait_until(&format!("it prints {name}"), |process| {
            printed(process).is_some()
        });
    printed(&running.process).unwrap()
}

fn metrics_page(running: &mut Running) -> String {
    let url = format!("http://{}/metrics", running.listener("ops"));
    call("GET", &url).send().expect(200).text()
}

/// Works like PromQL's `sum(name{label=value})`, so a series may gain labels.
fn sum(page: &str, selector: &str) -> Option<Value> {
    fn parts(series: &str) -> (&str, Vec<&str>) {
        let mut parts = series
            .split(['{', ',', '}'])
            .filter(|part| !part.is_empty());
        (parts.next().unwrap_or_default(), parts.collect())
    }
    let (page, (name, wanted)) = (page.replace('"', ""), parts(selector));
    let values = page.lines().filter_map(|line| {
        let (series, value) = line.rsplit_once(' ')?;
        let (its_name, labels) = parts(series);
        let is_selected = its_name == name && wanted.iter().all(|label| labels.contains(label));
        is_selected.then(|| value.parse::<f64>().unwrap())
    });
    let total = values.reduce(|total, value| total + value)?;
    Some(json_or_text(&total.to_string()))
}
