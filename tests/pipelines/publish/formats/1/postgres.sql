CREATE TABLE "forecasts" (
	"store" TEXT,
	"origin" TIMESTAMP WITHOUT TIME ZONE,
	"forecast" DOUBLE PRECISION,
	"run_id" TEXT,
	CONSTRAINT nightcast_v1_48b5e5b62514 CHECK (1 = 1)
)
