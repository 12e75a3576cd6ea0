from rnnsynth.files import write_text

write_text(snakemake.output.order, snakemake.params.text)
