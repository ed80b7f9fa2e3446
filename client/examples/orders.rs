// Orders and accounts that share a partition by customer: a transaction, an update, a query and an aggregate.
//
// With `tiergrid dev` running: cargo run -p tiergrid-client --example orders

use serde::{Deserialize, Serialize};
use tiergrid_client::{Change, Client, Key, Result};

#[derive(Serialize, Deserialize)]
struct Order {
    customer: String,
    total: i64,
    shipped: bool,
}

#[derive(Serialize, Deserialize)]
struct Account {
    customer: String,
    balance: i64,
}

#[derive(Deserialize)]
struct Spending {
    customer: String,
    spent: i64,
}

pub async fn run(url: &str) -> Result<()> {
    let shop = Client::connect([url]).await?.space("example-shop");
    shop.create().await?;
    let orders = shop.of::<Order>("order");
    let accounts = shop.of::<Account>("account");
    orders.declare().routing("customer").index(["total"]).await?;
    accounts.declare().routing("customer").await?;

    for customer in ["ann", "bob"] {
        accounts
            .put(Key::routed(customer, "main"), &Account { customer: customer.into(), balance: 500 })
            .await?;
    }
    for (number, customer, total) in [(1, "ann", 30), (2, "bob", 80), (3, "ann", 120)] {
        let order = Order { customer: customer.into(), total, shipped: false };
        shop.transaction()
            .put(&orders, Key::routed(customer, number), &order)
            .change(&accounts, Key::routed(customer, "main"), Change::new().increment("balance", -total))
            .await?;
    }
    orders.update(Key::routed("bob", 2), |order| order.shipped = true).await?;

    for order in orders.filter("total > ? AND shipped = false").bind(20).order_by(["-total"]).all().await? {
        println!("order {} of {} for {} is open", order.id, order.value.customer, order.value.total);
    }
    for row in
        orders.query().aggregate::<Spending>().group_by(["customer"]).column("spent", "sum(total)").await?
    {
        println!("{} has spent {}", row.customer, row.spent);
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    run(&std::env::var("TIERGRID_URL").unwrap_or("http://127.0.0.1:7400".into())).await
}
