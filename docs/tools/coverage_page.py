"""The picture on the page of the coverage study."""

from eqsolve.models._studies.coverage import LEAST, MOST, VERDICTS, Coverage

STYLES = dict(zip(VERDICTS, [("#0072B2", "o"), ("#E69F00", "s"), ("#D55E00", "x")], strict=True))


def draw(cells, path):
    import matplotlib.pyplot as plt

    rows = Coverage(1, cells)._worst()
    names = list(rows["model"].unique())
    figure, axes = plt.subplots(1, 2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
    for (n, own), ax in zip(rows.groupby("n"), axes, strict=True):
        ax.axvspan(LEAST, MOST, color="0.92", zorder=0)
        ax.axvline(95, color="black", linewidth=0.6, zorder=0)
        for verdict, (colour, marker) in STYLES.items():
            chosen = own[own["verdict"] == verdict]
            places = chosen["model"].map(names.index)
            ax.scatter(chosen["coverage"], places, 22, colour, marker, alpha=0.7, label=verdict)
        ax.set(title=f"n = {n:,}", xlabel="Coverage, %")
    axes[0].set_yticks(range(len(names)), names)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=80)
    plt.close(figure)
