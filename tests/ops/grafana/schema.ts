// The dashboard's type, put together from @grafana/schema. The test appends the dashboard as a literal of this type,
// so a misspelt field fails as well as a wrong value.

import type { Dashboard, GraphFieldConfig, Panel, RowPanel } from "@grafana/schema";
import type * as Heatmap from "@grafana/schema/dist/types/raw/composable/heatmap/panelcfg/x/HeatmapPanelCfg_types.gen.d.ts";
import type * as Stat from "@grafana/schema/dist/types/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen.d.ts";
import type * as TimeSeries from "@grafana/schema/dist/types/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen.d.ts";

/** JSON has a string where the schema has a member of an enum. */
type Json<T> = T extends string ? `${T}` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;

type PanelOf<Type, Options, Custom> = Omit<Panel<Options, Custom>, "type" | "options"> & { type: Type; options: Options };

type AnyPanel =
  | RowPanel
  | PanelOf<"stat", Stat.Options, never>
  | PanelOf<"timeseries", TimeSeries.Options, GraphFieldConfig>
  | PanelOf<"heatmap", Heatmap.Options, Heatmap.FieldConfig>;

export type Checked = Json<Omit<Dashboard, "panels"> & { panels: AnyPanel[] }>;
