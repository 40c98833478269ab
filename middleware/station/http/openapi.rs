//! `GET /openapi.json`: the routes, with schemas derived from the types that they take and give.

use std::sync::LazyLock;

use axum::response::Response;
use utoipa::openapi::path::{Operation, ParameterBuilder, ParameterIn};
use utoipa::openapi::request_body::RequestBodyBuilder;
use utoipa::openapi::schema::AnyOfBuilder;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{
    AllOfBuilder, ComponentsBuilder, Content, HttpMethod, InfoBuilder, ObjectBuilder, OneOfBuilder,
    OpenApiBuilder, Paths, RefOr, Required, ResponseBuilder, Schema, SecurityRequirement, Server,
};
use utoipa::{PartialSchema, ToSchema};

use super::operator::OPEN_METRICS;
use super::reply::{EVENT_STREAM, JSON, PROBLEM_JSON, private};
use super::routes::{JSON_LINES, REPORT_MEDIA_TYPE};
use crate::schema::Problem;
use crate::schema::described::{collect, constant, reference};
use crate::schema::message::*;
use crate::station::requests::{HealthReply, QuintupleReply, QuintuplesReply, StatusReply};

const KEY: &str = "A path segment for each column of the key, each percent-encoded by itself.";

pub async fn get() -> Response {
    static DOCUMENT: LazyLock<String> = LazyLock::new(document);
    private(200, JSON, DOCUMENT.as_str())
}

fn routes() -> Vec<Route> {
    let groups = [
        ("rows", rows()),
        ("staying current", staying_current()),
        ("prefetching", prefetching()),
        ("edges", edges()),
        ("operator", operator()),
    ];
    let tagged = |(tag, routes): (&'static str, Vec<Route>)| {
        routes.into_iter().map(move |mut route| {
            route.operation.tags = Some(vec![tag.into()]);
            route
        })
    };
    groups.into_iter().flat_map(tagged).collect()
}

fn rows() -> Vec<Route> {
    vec![
        Route::get("/v1/tables", "listTables", "The tables that the caller may use, and those skipped")
            .gives::<TablesReply>(),
        Route::get("/v1/tables/{table}/rows/{key}", "getRow", "One row")
            .in_path("table", "The table's name.")
            .in_path("key", KEY)
            .optional(ParameterIn::Header, "If-None-Match", "The `ETag` of the version that is held.")
            .optional(ParameterIn::Header, "Cache-Control", "`no-cache` checks at the origin.")
            .gives::<WireRow>()
            .empty(304, "The version that is held is current.")
            .fails_with::<WireRow>(
                404,
                "An absent row, which has a tag like any other; or an unknown table.",
            ),
        Route::post::<ReadRequest>("/v1/read", "read", "Many rows, at one position").gives::<ReadReply>(),
        Route::post::<SelectRequest>("/v1/select", "select", "A page of the rows that match a filter")
            .gives::<SelectReply>(),
        Route::post::<LoadRequest>("/v1/count", "count", "How many rows match a filter")
            .gives::<CountReply>(),
        Route::post::<Commit>("/v1/commit", "commit", "Decide one transaction")
            .gives::<Decision>()
            .fails_with::<Decision>(409, "Rejected; after a conflict, `rows` has the current versions.")
            .fails_with::<Decision>("4XX", "Rejected if it has `outcome`; else nothing was decided."),
        Route::post::<CommitsRequest>("/v1/commits", "commitMany", "Decide several transactions, in order")
            .gives::<CommitsReply>(),
    ]
}

fn staying_current() -> Vec<Route> {
    let mut events = Route::get("/v1/events", "openLink", "A link's server-sent events").optional(
        ParameterIn::Header,
        "Last-Event-ID",
        "`LINK:NUMBER` resumes a link.",
    );
    let event = OneOfBuilder::new()
        .item(events.event::<Hello>("hello"))
        .item(events.event::<Indication>("indication"))
        .item(events.event::<Indication>("retraction"))
        .item(events.event::<Confirmation>("confirmation"))
        .item(events.event::<Heartbeat>("heartbeat"))
        .item(events.event::<Reset>("reset"));
    vec![
        events.reply(200, "The schema is that of one event, with its data parsed.", EVENT_STREAM, event),
        Route::post::<ReleaseRequest>("/v1/release", "release", "End affiliations, or a link")
            .empty(204, "They have ended."),
        Route::post::<SyncRequest>("/v1/sync", "sync", "Learn which held rows and pins have changed")
            .gives::<SyncReply>(),
        Route::post::<LoadRequest>("/v1/load", "load", "A pin's rows")
            .opaque("A stream of compressed frames.", LOAD_MEDIA_TYPE),
        Route::post::<CompareRequest>("/v1/compare", "compare", "Find the ranges in which a pin differs")
            .gives::<CompareReply>(),
        Route::get("/v1/reports/current", "getReport", "The current report")
            .optional(ParameterIn::Header, "If-None-Match", "The `ETag` of the report that is held.")
            .opaque("The same for every client. Shared caches may keep it for its period.", REPORT_MEDIA_TYPE)
            .empty(304, "The report that is held is current."),
    ]
}

fn prefetching() -> Vec<Route> {
    vec![
        Route::post::<PlanRequest>("/v1/plan", "plan", "The hot set and the queue for upcoming transactions")
            .gives::<PlanReply>(),
        Route::get("/v1/hot", "getHotSet", "The cell's hot set").gives::<HotReply>(),
        Route::post::<HotRequest>(
            "/v1/hot",
            "noteTransactions",
            "Tell of transactions that ended on a device",
        )
        .empty(204, "The hot set will learn from them."),
    ]
}

fn edges() -> Vec<Route> {
    let mut changes = Route::get("/v1/changes", "followChanges", "Every change, with its rows (admin)")
        .optional(ParameterIn::Query, "from", "The position to continue from.");
    let line = changes.schema::<ChangeLine>();
    vec![
        changes.reply(200, "The schema is that of one line.", JSON_LINES, line),
        Route::post::<HistoryRequest>("/v1/history", "history", "The rows changed after a position (admin)")
            .gives::<History>(),
    ]
}

fn operator() -> Vec<Route> {
    vec![
        Route::get("/v1/status", "getStatus", "Health, metrics and predictions (admin)")
            .gives::<StatusReply>(),
        Route::get("/v1/quintuples", "listQuintuples", "Up to 100 quintuples that end soonest (admin)")
            .optional(ParameterIn::Query, "table", "Only this table's.")
            .gives::<QuintuplesReply>(),
        Route::get("/v1/quintuples/{table}/{key}", "getQuintuple", "One quintuple (admin)")
            .in_path("table", "The table's name.")
            .in_path("key", KEY)
            .gives::<QuintupleReply>(),
        Route::get("/metrics", "getMetrics", "Metrics for Prometheus (admin)")
            .opaque("OpenMetrics text.", OPEN_METRICS),
        Route::get("/healthz", "getHealth", "Whether the origin vouches for this station")
            .public()
            .gives::<HealthReply>()
            .json::<HealthReply>(503, "The station is cut off from its origin, or is stopping."),
        Route::get("/openapi.json", "getOpenApi", "This description").public().reply(
            200,
            "OpenAPI 3.1.",
            JSON,
            serde_json::Value::schema(),
        ),
        Route::get("/", "getDashboard", "The dashboard").public().opaque("A page without data.", "text/html"),
        Route::get("/dashboard/{file}", "getDashboardScript", "One of the dashboard's scripts")
            .public()
            .in_path("file", "The script's name.")
            .opaque("A module.", "text/javascript"),
    ]
}

fn document() -> String {
    let (mut paths, mut schemas) = (Paths::new(), Vec::new());
    for mut route in routes() {
        let problem = route.schema::<Problem>();
        let route = route.reply("default", "An error, with a stable `code`.", PROBLEM_JSON, problem);
        paths.add_path_operation(route.path, vec![route.method], route.operation);
        schemas.extend(route.schemas);
    }
    let components = ComponentsBuilder::new()
        .schemas_from_iter(schemas)
        .security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    let about = "A hotcell station. With `[auth]` in its configuration, requests need a token (a JWT), and \
                 routes marked (admin) need an admin's.";
    let api = OpenApiBuilder::new()
        .info(InfoBuilder::new().title("hotcell").version(env!("CARGO_PKG_VERSION")).description(Some(about)))
        // Relative to this document, so that it holds under any prefix.
        .servers(Some([Server::new(".")]))
        .security(Some([SecurityRequirement::new("token", [""; 0]), SecurityRequirement::default()]))
        .paths(paths)
        .components(Some(components.build()));
    api.build().to_pretty_json().unwrap_or_default() + "\n"
}

struct Route {
    method: HttpMethod,
    path: &'static str,
    operation: Operation,
    /// The components that the operation refers to.
    schemas: Vec<(String, RefOr<Schema>)>,
}

impl Route {
    fn get(path: &'static str, name: &str, summary: &str) -> Route {
        let operation = Operation::builder().operation_id(Some(name)).summary(Some(summary)).build();
        Route { method: HttpMethod::Get, path, operation, schemas: Vec::new() }
    }

    fn post<T: ToSchema>(path: &'static str, name: &str, summary: &str) -> Route {
        let mut route = Route { method: HttpMethod::Post, ..Route::get(path, name, summary) };
        let body = RequestBodyBuilder::new().content(JSON, Content::new(Some(route.schema::<T>())));
        route.operation.request_body = Some(body.required(Some(Required::True)).build().into());
        route
    }

    fn public(mut self) -> Route {
        self.operation.security = Some(Vec::new());
        self
    }

    fn in_path(self, name: &str, description: &str) -> Route {
        self.parameter(ParameterIn::Path, Required::True, name, description)
    }

    fn optional(self, place: ParameterIn, name: &str, description: &str) -> Route {
        self.parameter(place, Required::False, name, description)
    }

    fn parameter(mut self, place: ParameterIn, required: Required, name: &str, description: &str) -> Route {
        let parameter = ParameterBuilder::new().name(name).parameter_in(place).required(required);
        let parameter = parameter.description(Some(description)).schema(Some(String::schema()));
        self.operation.parameters.get_or_insert_default().push(parameter.build().into());
        self
    }

    fn schema<T: ToSchema>(&mut self) -> RefOr<Schema> {
        collect::<T>(&mut self.schemas);
        reference::<T>().into()
    }

    fn event<T: ToSchema>(&mut self, name: &str) -> ObjectBuilder {
        let event = ObjectBuilder::new().property("event", constant(name)).required("event");
        event.property("id", String::schema()).property("data", self.schema::<T>()).required("data")
    }

    fn gives<T: ToSchema>(self) -> Route {
        self.json::<T>(200, "Done.")
    }

    fn json<T: ToSchema>(mut self, status: u16, description: &str) -> Route {
        let schema = self.schema::<T>();
        self.reply(status, description, JSON, schema)
    }

    /// A problem, which may also be a `T`.
    fn fails_with<T: ToSchema>(mut self, status: impl ToString, description: &str) -> Route {
        let both = AllOfBuilder::new().item(self.schema::<Problem>()).item(self.schema::<T>());
        let either = AnyOfBuilder::new().item(both).item(self.schema::<Problem>());
        self.reply(status, description, PROBLEM_JSON, either)
    }

    fn reply(
        self,
        status: impl ToString,
        description: &str,
        media_type: &str,
        schema: impl Into<RefOr<Schema>>,
    ) -> Route {
        self.respond(status, description, Some((media_type, Content::new(Some(schema)))))
    }

    fn opaque(self, description: &str, media_type: &str) -> Route {
        self.respond(200, description, Some((media_type, Content::default())))
    }

    fn empty(self, status: u16, description: &str) -> Route {
        self.respond(status, description, None)
    }

    fn respond(mut self, status: impl ToString, description: &str, body: Option<(&str, Content)>) -> Route {
        let mut response = ResponseBuilder::new().description(description);
        if let Some((media_type, content)) = body {
            response = response.content(media_type, content);
        }
        self.operation.responses.responses.insert(status.to_string(), response.build().into());
        self
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// axum cannot list a router's routes, so they are read from its source.
    #[test]
    fn every_route_of_the_router_is_described() {
        let mut routed = BTreeSet::new();
        for line in include_str!("mod.rs").lines() {
            let Some((_, route)) = line.split_once(".route(\"") else { continue };
            let (path, handlers) = route.split_once('"').unwrap();
            let path =
                path.replace("tables/{*row}", "tables/{table}/rows/{key}").replace("{*row}", "{table}/{key}");
            let methods = ["get(", "post("].into_iter().filter(|method| handlers.contains(method));
            routed.extend(methods.map(|method| (method, path.clone())));
        }
        let name = |route: Route| {
            (if route.method == HttpMethod::Get { "get(" } else { "post(" }, route.path.into())
        };
        assert_eq!(routes().into_iter().map(name).collect::<BTreeSet<_>>(), routed);
    }
}
