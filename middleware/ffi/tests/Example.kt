import hotcell.Client
import hotcell.HotcellException
import kotlinx.coroutines.flow.first

suspend fun main() {
    val station = System.getenv("HOTCELL_STATION")
    Client.open(station, replica = "shop.db", token = { System.getenv("HOTCELL_TOKEN") }).use { db ->
        db.pin("Item", "Stock > ?", 0)
        db.sync()
        val tea = db.get("Item", 1)
        println("${tea.values} ${tea.freshness}")

        db.pause() // as if the network had gone
        val sale = db.transaction {
            add("Item", 1, "Stock", -1)
            insert("Sale", mapOf("ItemId" to 1))
        }
        println(sale.state)
        db.resume()

        db.watchStatus().first { it.outbox == 0L }
        println(db.query("SELECT sum(Stock) AS total FROM Item").rows)

        try {
            db.transaction { add("Item", 1, "Stock", -100) }
        } catch (error: HotcellException.Rejected) {
            println(error.conflict.code)
        }
    }
}
