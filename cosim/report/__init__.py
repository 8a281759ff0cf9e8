"""Plots, and the page that holds them. Plotly loads only when one is drawn.

`writing.write_report(results)` writes `report.html` in the result folder. It takes the content from
the module of this package that bears the study's name, which gives:

- `page(results) -> Page`: the verdict, headline figures, charts and tables (see `content.py`).
- `plot_<name>(results, ...) -> go.Figure` for each chart, with a docstring for its users.

    def plot_envelope(results: StoredFlex) -> go.Figure:
        '''The upper and lower import.'''
        table = results.table("envelope")
        clock = Clock.of(table["time"], results.summary["step_minutes"])
        figure = new_figure(clock.title, "Import (kW)")
        add_band(figure, clock.edges, table["lower_kw"], table["upper_kw"], "Envelope")
        return figure

    def page(results: StoredFlex) -> Page:
        chart = Chart("envelope", "The envelope", "How to read it.", plot_envelope(results))
        return Page(
            title=results.summary["scenario"],
            subtitle="The largest envelope, over 27 steps of 20 minutes",
            verdict=Verdict("good", "Every schedule held in AC.", [Finding("good", "...")]),
            headlines=[Headline("Flexibility", number(47.2), "MWh", "area of the envelope")],
            sections=[PageSection("Envelope", [chart, PageTable("Figures", frame)])],
        )

The result class names each chart, as in `plot_envelope = Plot()` (`cosim.results.base.Plot`). That
makes it a method, with the function's signature and docstring, and `plot_names`, `save_plot` and
`cosim report --images` then know it. A chart that does not apply raises `InputError`. In Jupyter,
results show their verdict and headlines; a module may give `overview(results) -> Page`, the page
without sections, so that no chart is drawn for that.

`style.py` has the colours, axes, step lines, bands and number formats; `thinning.py` bounds long
series; `convergence.py` charts a distributed solver. Text given to `content.py` is escaped. Text
given to Plotly is not: pass every name from a user through `style.literal`. A Plotly slider whose
steps use the method "update" becomes an HTML one on the page. Use no WebGL trace and no map tiles.
"""
