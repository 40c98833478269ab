//! End-to-end tests: real files, processes and sockets. A module guards one property.
//!
//! Ignored tests need PostgreSQL (`HOTCELL_TEST_POSTGRES`, a superuser's URL) or the public data sets
//! (`HOTCELL_SHARED`). Run them with `--ignored`.

#[macro_use]
mod support;

mod bad_networks;
mod behind_a_gateway;
mod cheap_return;
mod client_commands;
mod curl_is_a_client;
mod damaged_replicas;
mod defaults_are_safe;
mod exactly_once;
mod examples;
mod fidelity;
mod hermitage;
mod hot_rows_come_first;
mod http_is_standard;
mod imports_run_one_way;
mod limits_hold;
mod locks_are_brief;
mod nginx_stands_in_front;
mod odd_devices;
mod offline_keys;
mod offline_work;
mod only_holders_are_told;
mod only_the_allowed_get_in;
mod openapi_is_true;
mod pins_match;
mod policies_measure_up;
mod postgres_connects_as_psql_does;
mod postgres_is_restored;
mod published_keys_are_read;
mod released_formats_open;
mod replicas_follow;
mod reused_keys;
mod rivals_take_turns;
mod schema_changes;
mod secrets_stay_secret;
mod serve_command;
mod stations_chain;
mod teams_work_on_chinook;
mod the_cache_is_warm_and_bounded;
mod the_manual_is_true;
mod the_replica_is_bounded;
mod usage;
mod workload;
mod writes_never_approve_themselves;
