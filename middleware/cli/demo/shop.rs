//! The sample shop, the other program that writes to it, and its shoppers.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::Connection;
use serde::Deserialize;
use serde_json::json;

use crate::cli::Result;
use crate::{Client, Error, Key, Transaction};

const FINISHES: [&str; 8] = ["Copper", "Steel", "Enamel", "Oak", "Glass", "Stoneware", "Bamboo", "Slate"];
const WARES: [&str; 8] = ["kettle", "teapot", "tray", "bowl", "ladle", "jug", "grinder", "board"];
pub const PRODUCTS: i64 = (FINISHES.len() * WARES.len()) as i64;
const SHOPPERS: [&str; 6] = ["Ann", "Bob", "Cleo", "Dev", "Eli", "Fay"];

const SCHEMA: &str = "
    CREATE TABLE product (id INTEGER PRIMARY KEY, name TEXT NOT NULL, price REAL NOT NULL,
        stock INTEGER NOT NULL CHECK (stock >= 0));
    CREATE TABLE customer (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
    CREATE TABLE purchase (id INTEGER PRIMARY KEY, customer INTEGER NOT NULL REFERENCES customer,
        product INTEGER NOT NULL REFERENCES product, paid REAL NOT NULL);
    CREATE TABLE rate (currency TEXT NOT NULL PRIMARY KEY, per_dollar REAL NOT NULL);
    INSERT INTO rate VALUES ('EUR', 0.92);";

#[derive(Deserialize)]
pub struct Product {
    pub id: i64,
    pub name: String,
    pub price: f64,
    pub stock: i64,
}

/// A plain SQLite connection, which knows nothing of the station.
pub struct Shop {
    source: String,
    connection: Arc<Mutex<Connection>>,
}

impl Shop {
    pub fn create(path: &Path) -> Result<Shop> {
        let mut connection = Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(30))?;
        let setup = connection.transaction()?;
        setup.execute_batch(SCHEMA)?;
        let names = WARES.iter().flat_map(|ware| FINISHES.map(|finish| format!("{finish} {ware}")));
        for (name, index) in names.zip(0..) {
            let price = 24 + index * 7 % 40;
            setup.execute("INSERT INTO product (name, price, stock) VALUES (?, ?, 20)", (name, price))?;
        }
        for name in SHOPPERS {
            setup.execute("INSERT INTO customer (name) VALUES (?)", [name])?;
        }
        setup.commit()?;
        Ok(Shop { source: path.display().to_string(), connection: Arc::new(Mutex::new(connection)) })
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    pub async fn execute(&self, sql: impl Into<String>) -> Result {
        let (connection, sql) = (self.connection.clone(), sql.into());
        Ok(tokio::task::spawn_blocking(move || connection.lock().execute_batch(&sql)).await??)
    }
}

pub struct Shopper {
    id: i64,
    pub client: Client,
}

impl Shopper {
    pub async fn open_all(station: &str, folder: &Path) -> Result<Vec<Shopper>> {
        let mut shoppers = Vec::new();
        for (name, id) in SHOPPERS.into_iter().zip(1..) {
            let builder = Client::builder(station).replica(folder.join(format!("{name}.db")));
            shoppers.push(Shopper { id, client: builder.deadline(Duration::from_secs(30)).open().await? });
        }
        Ok(shoppers)
    }

    /// Takes one from the stock, at the price that it has now. Gives the purchase's key.
    pub async fn buy(&self, transaction: &mut Transaction, product: i64) -> std::result::Result<Key, Error> {
        let product = transaction.get::<Product>("product", product).await?;
        let Product { id, price, stock, .. } =
            product.filter(|product| product.stock > 0).ok_or_else(|| Error::abort("sold out"))?;
        transaction.update("product", id, json!({"stock": stock - 1}))?;
        transaction.insert("purchase", json!({"customer": self.id, "product": id, "paid": price}))
    }
}
