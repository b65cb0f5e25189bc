//! What the listeners answer, count and log.

use super::scenario::play_all;

#[test]
fn the_user_routes_answer_as_released() {
    play_all("routes.json");
}

#[test]
fn the_proxy_forwards_and_refuses_as_released() {
    play_all("proxy.json");
}

#[test]
fn the_ops_pages_keep_their_fields() {
    play_all("ops.json");
}

#[test]
fn audit_lines_keep_their_fields() {
    play_all("audit.json");
}

#[test]
fn metrics_count_under_their_released_names_and_labels() {
    play_all("metrics.json");
}

#[test]
fn the_webhook_answers_on_its_released_paths() {
    play_all("webhook.json");
}
