# A rule for each row of the tables in rnnsynth/pipeline/stages.py. Each job works on one batch of runs.
#   spec, sample, train, synthesize, integrate, certify, dynamics, stress, bifurcations, measure
#   figures, recording_figures, stress_figure, spike_figures, diagram_figure
for stage in (*STAGES, *DRAWINGS):

    rule:
        name:
            stage
        input:
            earlier=of_batch(GRAPH.inputs, stage),
            given=given_files(stage),
        output:
            **stage_outputs(stage),
        log:
            f"{ROOT}/logs/{{batch}}/{stage}.log",
        benchmark:
            f"{ROOT}/logs/{{batch}}/{stage}.tsv"
        group:
            stage_group(stage)
        localrule: stage == "spec" and not PLAN.sweep
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=stage_megabytes(stage),
            runtime=stage_minutes(stage),
            gpu=of_batch(GRAPH.gpus, stage),
            attempt=attempt_number,
        params:
            work=of_batch(GRAPH.work, stage),
            state=of_batch(GRAPH.state, stage),
            round=of_batch(GRAPH.round, stage),
        script:
            "../scripts/stage.py"


# The end of a batch. On a cluster it is part of the batch's job, so its resources count for all the stages.
rule batch:
    input:
        lambda wildcards: GRAPH.last_files(wildcards.batch),
        order_file(),
    output:
        touch(f"{batch_folder(ROOT, '{batch}')}/{DONE}"),
    group:
        stage_group("batch")
    threads: 1
    resources:
        mem_mb=growing(2000 if PLAN.sweep else 1000),
        runtime=1,


# Write down the members of a sweep's batch, for the cluster's nodes and for later calls.
rule order:
    output:
        order=order_path(ROOT, "{batch}"),
    log:
        f"{ROOT}/logs/{{batch}}/order.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    params:
        text=lambda wildcards: GRAPH.batch(wildcards.batch).as_order(),
    script:
        "../scripts/order.py"


# Mark which settings a run's folder now stands for. Outside a sweep, the folder's name does not say.
rule choice:
    output:
        touch(f"{batch_folder(ROOT, '{batch}')}/{{key}}.chosen"),
    localrule: True


# One file of a sweep's run, where it is asked for by name. Its stage has written it, unless it was lost since.
rule run_file:
    input:
        run_file_inputs,
    output:
        update(f"{ROOT}/{{run}}/{{file}}"),
    log:
        f"{ROOT}/logs/{{run}}/{{file}}.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        attempt=attempt_number,
    params:
        work=lambda wildcards: GRAPH.work(*stage_of_file(wildcards)),
    script:
        "../scripts/run_file.py"
